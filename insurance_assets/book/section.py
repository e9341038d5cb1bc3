"""What every section of a book shares: its value types, and refusing unknown keys."""

import re
from collections.abc import Collection, Iterable
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from insurance_assets.errors import suggestion

# A name that goes into asset keys, and so into the store's paths and the names of Dagster's ops.
KEY_PART = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float) else value


Label = Annotated[str, BeforeValidator(_as_text)]
Labels = Annotated[tuple[Label, ...], BeforeValidator(as_list)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
Cap = Annotated[float, Field(gt=0)] | Literal["auto"]


def folded(label: str) -> str:
    """What two spellings of a label in a book have in common."""
    return label.strip().casefold()


def require(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


def require_among(name: str, known: Collection[str], where: str, what: str = "a factor") -> None:
    if name not in known:
        raise ValueError(f"{where} names {name!r}, which is not {what}.{suggestion(name, known)}")


def require_distinct(names: Iterable[object], where: str) -> None:
    seen = set()
    for name in names:
        require(name not in seen, f"{where} names {name!r} twice; remove one")
        seen.add(name)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _keys_are_known(cls, given: Any) -> Any:
        keys = [key for key, field in cls.model_fields.items() if not field.exclude]
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}.{suggestion(str(key), keys)}")
        return given
