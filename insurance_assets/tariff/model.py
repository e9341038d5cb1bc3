"""The tariff that every price comes from."""

import json
import math
import os
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import polars as pl
from pydantic import ValidationError, model_validator

from insurance_assets.book.section import require
from insurance_assets.errors import BookError, DataError
from insurance_assets.tariff.arrays import evaluate, unpriceable
from insurance_assets.tariff.coding import code, with_derived
from insurance_assets.tariff.explanation import explanation
from insurance_assets.tariff.formula import Calculation, calculation, of_peril
from insurance_assets.tariff.parts import Contents
from insurance_assets.tariff.single import Compiled, Risk, compiled, reader, unseen_error

FILE_NAME = "tariff.json"
Unseen = Literal["refuse", "base"]

_FAR_OUTSIDE = "a number is far outside the data. Check its units."
# A list of numbers, laid out one to a line. No text can match, as JSON's has no line breaks.
_NUMBERS = re.compile(r"\[\n[-+.,e\d\s]+\]")


class Tariff(Contents):
    """Rating tables and a premium formula: all that is needed to price a risk.

    Attributes
    ----------
    format : int
        The version of the file's layout.
    book : str
        The book's name.
    header : tuple of str
        The columns of the quotes, as they were written.
    derived, operands : dict
        The SQL of each derived column, and the type of each column in each SQL expression.
    blanks : tuple of str
        What stands for no value in any column.
    factors : dict
        How each factor is read.
    perils : tuple
        The models of each peril. A book without perils has one, with no name.
    conversion, premium, percentile
        The chance of a sale, the premium formula, and the table of the 99.5th percentile.

    Examples
    --------
    >>> tariff = Tariff.load("export/tariff.json")  # doctest: +SKIP
    >>> tariff.price({"age": 41, "region": "North"})["premium"]  # doctest: +SKIP
    """

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a tariff.

        Parameters
        ----------
        path
            A `tariff.json`, or the folder that `export` wrote it to.

        Raises
        ------
        BookError
            If the file cannot be read, or is not a tariff in a format that this version knows.
        """
        file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        try:
            return cls.from_json(file.read_bytes(), str(file))
        except OSError as error:
            raise BookError(f"Cannot read {file}: {error.strerror}.") from None

    @classmethod
    def from_json(cls, text: bytes | str, name: str = FILE_NAME) -> Self:
        """Read the contents of a `tariff.json`. Errors call it by `name`."""
        try:
            return cls.model_validate_json(text)
        except ValidationError as error:
            faults = error.errors()
        if any(fault["loc"] == ("format",) for fault in faults):
            raise BookError(f"{name} is in a format that is newer than this version. Upgrade.")
        where = ".".join(map(str, faults[0]["loc"])) or "the file"
        raise BookError(f"{name} is not a tariff ({where}: {faults[0]['msg']}). Export it again.")

    def to_json(self) -> bytes:
        """The contents of `tariff.json`, with every number exact."""
        contents = {"format": self.format} | self.model_dump(mode="json", exclude_defaults=True)
        text = json.dumps(contents, indent=1, ensure_ascii=False)
        return (_NUMBERS.sub(lambda found: " ".join(found[0].split()), text) + "\n").encode()

    @property
    def figures(self) -> list[str]:
        """The names of what `price` and `score` give."""
        return list(self.calculation.figures)

    def price(self, risk: Mapping[str, Any], *, unseen: Unseen = "refuse") -> dict[str, float]:
        """Price one risk, for a year of cover.

        Parameters
        ----------
        risk
            Its value of each column. None is a missing value.
        unseen
            Whether a level that the tariff does not have is refused, or priced as the base.

        Returns
        -------
        dict
            Each of `figures`, such as "premium".

        Raises
        ------
        BookError
            If a column is absent.
        DataError
            If a value has no price.
        """
        steps = self._worked_out(risk, unseen).steps
        return {figure: steps[figure] for figure in self.calculation.figures}

    def explain(self, risk: Mapping[str, Any], *, unseen: Unseen = "refuse") -> pl.DataFrame:
        """Show how one risk's premium comes about.

        Parameters
        ----------
        risk, unseen
            As for `price`.

        Returns
        -------
        polars.DataFrame
            A row for each `step`: a `peril`'s base rate, each table with the risk's `level`, then
            each part of the premium. `operation` applies `value` to give the running `amount`.
        """
        return explanation(self, self._worked_out(risk, unseen))

    def score(self, risks: Any, *, unseen: Unseen = "refuse") -> pl.DataFrame:
        """Price many risks, for a year of cover each.

        Parameters
        ----------
        risks : polars.DataFrame, pandas.DataFrame, or a mapping of columns
            A row for each.
        unseen
            As for `price`.

        Returns
        -------
        polars.DataFrame
            A column for each of `figures`, and a row for each risk, in order.
        """
        frame = risks.collect() if isinstance(risks, pl.LazyFrame) else pl.DataFrame(risks)
        coded = code(self, with_derived(self, frame))
        if not _as_base(unseen) and coded.unseen.height:
            raise unseen_error(coded.unseen)
        prices = evaluate(self.calculation, coded, self.figures)
        if len(far := unpriceable(self, coded, prices)):
            raise DataError(f"Row {far[0] + 1:,} cannot be priced, because {_FAR_OUTSIDE}")
        return prices

    @cached_property
    def calculation(self) -> Calculation:
        """The steps from a risk to its figures."""
        return calculation(self)

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        # The compiled steps are closures, which cannot be pickled.
        return type(self).from_json, (self.to_json(),)

    def __repr__(self) -> str:
        return f"<Tariff of {self.book}, on {', '.join(self.factors)}>"

    @model_validator(mode="after")
    def _tables_suit_the_factors(self) -> Self:
        require(self.perils, "it has no models")
        for rating in self.ratings:
            for axis in (axis for table in rating.tables for axis in table.axes):
                factor = self.factors.get(axis.factor)
                size = len(axis.places or axis.labels) if axis.edges is None else 0
                require(factor and len(factor.levels) == size, f"{axis.factor} has other levels")
            for slope in rating.slopes:
                require(slope.factor in self.factors, f"{slope.factor} is not a factor")
        return self

    @cached_property
    def _steps(self) -> list[tuple[str, Compiled]]:
        return [(name, compiled(step)) for name, step in self.calculation.steps.items()]

    @cached_property
    def _readers(self) -> list[Callable[[Mapping[str, Any]], Risk]]:
        return [reader(self, unseen_as_base=as_base) for as_base in (False, True)]

    def _worked_out(self, given: Mapping[str, Any], unseen: Unseen) -> Risk:
        risk = self._readers[_as_base(unseen)](given)
        try:
            for name, step in self._steps:
                risk.steps[name] = step(risk)
            covered = (peril for peril in self.perils if risk.covered.get(peril.name or "", True))
            means = (risk.steps[of_peril(r, peril.name)] for peril in covered for r in peril.models)
            if math.isfinite(sum(risk.steps.values())) and all(means):
                return risk
        except (ArithmeticError, ValueError):
            pass
        raise DataError(f"The risk cannot be priced, because {_FAR_OUTSIDE}")


def _as_base(unseen: Unseen) -> bool:
    if unseen not in ("refuse", "base"):
        raise BookError(f'unseen must be "refuse" or "base", not {unseen!r}.')
    return unseen == "base"
