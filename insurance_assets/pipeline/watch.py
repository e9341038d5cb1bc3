"""A book that notes which of its settings are read, so that no list of them is kept by hand."""

from collections.abc import Mapping
from functools import cache
from typing import Any, TypeVar, cast

from pydantic import BaseModel

from insurance_assets.store.settings import NAMES, PRESENCE, dotted

Model = TypeVar("Model", bound=BaseModel)


def watched(section: Model, reads: set[str], path: tuple[str, ...] = ()) -> Model:
    """A copy of a book, or of a section, that adds the key of whatever is read to `reads`.

    Whatever looks at a section as a whole, as dumping, comparing and printing do, reads all of it.
    """
    kind = section.__class__
    copy = object.__new__(_watching(kind))
    values = {name: getattr(section, name) for name in kind.model_fields}
    object.__setattr__(
        copy, "__dict__", {k: _inner(v, reads, (*path, k)) for k, v in values.items()}
    )
    for name in BaseModel.__slots__[1:]:
        object.__setattr__(copy, name, getattr(section, name))
    object.__setattr__(copy, "_watch", (reads, path))
    return cast(Model, copy)


def _inner(value: Any, reads: set[str], path: tuple[str, ...]) -> Any:
    if isinstance(value, BaseModel):
        return watched(value, reads, path)
    if _holds_sections(value):
        return {name: watched(item, reads, (*path, name)) for name, item in value.items()}
    return value


def _holds_sections(value: Any) -> bool:
    items = value.values() if isinstance(value, Mapping) else ()
    return bool(items) and all(isinstance(item, BaseModel) for item in items)


@cache
def _watching(kind: type[BaseModel]) -> type[BaseModel]:
    fields = frozenset(kind.model_fields)
    plain = object.__getattribute__

    class Watching(kind):  # type: ignore[valid-type, misc]
        __slots__ = ("_watch",)

        def __getattribute__(self, name: str) -> Any:
            value = plain(self, name)
            if name == "__class__":
                return kind
            if name in fields or name == "__dict__":
                reads, path = plain(self, "_watch")
                key = dotted(path if name == "__dict__" else (*path, name))
                if isinstance(value, BaseModel):
                    key += f".{PRESENCE}"
                elif name in fields and _holds_sections(value):
                    key += f".{NAMES}"
                reads.add(key)
            return value

        def model_copy(self, *, update: Any = None, deep: bool = False) -> BaseModel:
            """Copying reads nothing: the copy goes on reporting to the same set."""
            copy = object.__new__(Watching)
            for name in (*BaseModel.__slots__[1:], "_watch"):
                object.__setattr__(copy, name, plain(self, name))
            values = {name: plain(self, name) for name in kind.model_fields}
            object.__setattr__(copy, "__dict__", values | dict(update or {}))
            return copy

        def __reduce_ex__(self, protocol: Any) -> Any:
            return kind.model_validate, (self.model_dump(),)

        def __copy__(self) -> BaseModel:
            return self.model_copy()

        def __deepcopy__(self, memo: Any = None) -> BaseModel:
            return self.model_copy()

    return Watching
