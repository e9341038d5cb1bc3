"""The book file: where a team's data is, and how to model it."""

import keyword
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from insurance_assets.book.factors import Factor, check_factors
from insurance_assets.book.file import explain, read_toml
from insurance_assets.book.history import Development, Peril, Trend, check_history
from insurance_assets.book.models import Models, Response, TariffSettings, check_models
from insurance_assets.book.premium import Premium, check_premium
from insurance_assets.book.schedule import Schedule
from insurance_assets.book.section import KEY_PART, Section, require
from insurance_assets.book.selection import Scenario, Selection, check_selection
from insurance_assets.book.sources import (
    FILE,
    PROBLEM,
    ROW,
    VALUE,
    Claims,
    Dialect,
    Quotes,
    Source,
    check_sources,
)
from insurance_assets.errors import BookError

__all__ = [
    "FILE",
    "PROBLEM",
    "ROW",
    "VALUE",
    "Book",
    "Dialect",
    "Factor",
    "Response",
    "Schedule",
    "Source",
]


class Book(Section):
    """A book of business: its sources, rating factors and model settings.

    Make one with `Book.load`. Its attributes are the file's keys, which `docs/book.md` describes.

    Examples
    --------
    >>> book = Book.load("data/motor")
    >>> book.responses
    ('frequency', 'severity', 'pure_premium')
    """

    name: str = Field(description="The first part of every asset key.")
    purpose: str | None = Field(None, description="What the model is for, for the sign-off pack.")
    currency: str | None = Field(None, description="The currency of amounts, for the pack.")
    quotes: Quotes
    claims: Claims | None = None
    factors: dict[str, Factor] = Field(min_length=1)
    selection: Selection = Selection()
    models: Models = Models()
    schedule: Schedule | None = None
    derived: dict[str, str] = Field({}, description="New columns of the quotes, in SQL.")
    perils: dict[str, Peril] = Field({}, description="A set of models for each.")
    development: Development | None = None
    trend: Trend | None = None
    tariff: TariffSettings = TariffSettings()
    premium: Premium = Premium()
    scenarios: dict[str, Scenario] = Field({}, description="Price changes to forecast.")
    folder: Path = Field(Path(), exclude=True, description="Where relative paths start.")

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read and check a book.

        Parameters
        ----------
        path : str or Path
            A TOML file, or a folder that holds `book.toml`. Paths in the book start from there.

        Returns
        -------
        Book

        Raises
        ------
        BookError
            If the file cannot be read, or a key is unknown, wrong or at odds with another.
        """
        path = Path(path).expanduser()
        path = path / "book.toml" if path.is_dir() else path
        settings = read_toml(path)
        if "folder" in settings:
            raise BookError(f"{path}: unknown key 'folder'. Paths are relative to the book file.")
        try:
            return cls.model_validate({**settings, "folder": path.resolve().parent})
        except ValidationError as error:
            raise BookError(f"{path}: " + " ".join(map(explain, error.errors()))) from None

    @field_validator("name")
    @classmethod
    def _is_a_key(cls, name: str) -> str:
        require(
            KEY_PART.fullmatch(name) and not keyword.iskeyword(name),
            f"{name!r} cannot start an asset key; use up to 64 letters, digits and underscores, "
            'starting with a letter, such as "motor_uk"',
        )
        return name

    @field_validator("factors", mode="before")
    @classmethod
    def _kind_alone(cls, factors: Any) -> Any:
        if not isinstance(factors, dict):
            return factors
        return {name: {"kind": f} if isinstance(f, str) else f for name, f in factors.items()}

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        of_data = check_sources, check_selection, check_factors, check_history
        for check in (*of_data, check_models, check_premium):
            check(self)
        return self

    @property
    def has_selection(self) -> bool:
        """Whether the quotes say who bought."""
        return bool(self.quotes.bound or self.quotes.lapsed)

    @property
    def has_counts(self) -> bool:
        by_peril = any(peril.claim_count for peril in self.perils.values())
        return bool(self.claims or self.quotes.claim_count or by_peril)

    @property
    def has_amounts(self) -> bool:
        if self.claims:
            return bool(self.claims.amount)
        by_peril = any(peril.claim_amount for peril in self.perils.values())
        return bool(self.quotes.claim_amount or by_peril)

    @property
    def has_holdout(self) -> bool:
        """Whether rows are kept back. Only the models of claims are validated on them."""
        return bool(self.responses and (self.models.holdout or self.models.holdout_from))

    @property
    def responses(self) -> tuple[Response, ...]:
        """The responses to model: those asked for, else all that the data allows."""
        allowed: dict[Response, bool] = {
            "frequency": self.has_counts,
            "severity": self.has_counts and self.has_amounts,
            "pure_premium": self.has_amounts,
        }
        asked = self.models.responses
        return tuple(r for r, ok in allowed.items() if ok and (asked is None or r in asked))
