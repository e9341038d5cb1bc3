"""A result that needs the training rows, in an estimator that pickles without them."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from insurance_assets.errors import InsuranceAssetsError

T = TypeVar("T")


class Deferred(Generic[T]):
    """Computed when first wanted, or before pickling; the rows are then let go.

    Parameters
    ----------
    compute : callable
        If it fails, the error is kept for whoever asks, and pickling still succeeds.
    """

    _result: T | InsuranceAssetsError

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute

    def settle(self) -> None:
        """Compute it now, if that is still to do."""
        if self._compute is not None:
            try:
                self._result = self._compute()
            except InsuranceAssetsError as error:
                self._result = type(error)(*error.args)  # its traceback holds the rows
            self._compute = None

    def get(self) -> T:
        """The result."""
        self.settle()
        if isinstance(self._result, InsuranceAssetsError):
            raise self._result
        return self._result

    def __getstate__(self) -> dict[str, Any]:
        self.settle()
        return self.__dict__
