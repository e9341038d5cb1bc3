"""What a retraining means for the book: drift in the mix of business, and changes in price."""

from datetime import date

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.errors import BookError, DataError
from insurance_assets.pipeline import columns
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.prepare.screening import Sources
from insurance_assets.review.results import Results
from insurance_assets.store import ErasedError
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.arrays import evaluate
from insurance_assets.tariff.coding import code, with_derived

_PERCENTILES = {"lowest": 0, "5th percentile": 5, "25th percentile": 25, "median": 50}
_PERCENTILES |= {"75th percentile": 75, "95th percentile": 95, "highest": 100}
_LEAST_SHARE = 1e-4  # or a level that only one run has would make the stability index infinite
_CHANGES = {"figure": pl.String, "statistic": pl.String, "change": pl.Float64}
MIX = pa.DataFrameSchema(
    {
        "factor": columns.text("A factor that both runs cut into the same levels."),
        "stability_index": columns.amount("Its population stability index."),
        "level": columns.text("The level whose share moved most."),
        "before": columns.probability("Its share in the reference run."),
        "after": columns.probability("Its share in this one."),
    }
)


def mix_drift(old: Results, new: Results) -> pl.DataFrame:
    """Each factor's population stability index, and the level whose share moved most.

    Shares are of exposure, or of quotes where a run has none. A factor whose bands were cut
    anew is left out, as its shares are not of the same things.
    """
    tables = old.table("factor_levels"), new.table("factor_levels")
    measure = "exposure" if all(table["exposure"].gt(0).any() for table in tables) else "quotes"
    rows = []
    for factor in tables[1]["factor"].unique(maintain_order=True):
        was, now = (table.filter(factor=factor) for table in tables)
        if was.is_empty() or not was["lower_edge"].drop_nulls().equals(
            now["lower_edge"].drop_nulls()
        ):
            continue
        both = now.join(was, on="level", how="full", coalesce=True, maintain_order="left_right")
        after, before = (
            both[name].fill_null(0).to_numpy() for name in (measure, f"{measure}_right")
        )
        before, after = before / before.sum(), after / after.sum()
        floored = np.maximum(after, _LEAST_SHARE) / np.maximum(before, _LEAST_SHARE)
        index = np.sum((after - before) * np.log(floored))
        most = int(np.abs(after - before).argmax())
        rows.append((factor, index, both["level"][most], before[most], after[most]))
    return pl.DataFrame(rows, columns.dtypes(MIX), orient="row")


def price_changes(old: Results, new: Results) -> pl.DataFrame | None:
    """The spread of new price over old, on the same quotes. An unseen level takes the base.

    They are the new run's quotes, unless only the old run stored every factor of both. The first
    figure is the total's; those of the perils that both runs have follow it.
    """
    tariffs = old.tariff, new.tariff
    shared = [figure for figure in tariffs[1].figures if figure in tariffs[0].figures]
    if not shared:
        return None
    total, of_perils = ("premium", "pure_premium") if "premium" in shared else (shared[0],) * 2
    figures = [total, *(figure for figure in shared if figure.startswith(f"{of_perils}."))]
    for side in (new, old):
        try:
            quotes = _kept_quotes(side)
            before, after = (_priced(tariff, side, quotes, figures) for tariff in tariffs)
        except (BookError, DataError, ErasedError):  # one tariff cannot price these quotes
            continue
        return pl.concat(_spread(before[figure], after[figure]) for figure in figures)
    return None


def _priced(
    tariff: Tariff, side: Results, quotes: pl.DataFrame, figures: list[str]
) -> pl.DataFrame:
    """The quotes have their own book's derived columns already."""
    if not tariff.derived.items() <= side.book.derived.items():
        quotes = with_derived(tariff, quotes)
    return evaluate(tariff.calculation, code(tariff, quotes), figures)


def _spread(old: pl.Series, new: pl.Series) -> pl.DataFrame:
    """Percentiles are over the quotes that had a price: one without the cover has none."""
    before, after = old.to_numpy(), new.to_numpy()
    if not (priced := before > 0).any():
        return pl.DataFrame(schema=_CHANGES)
    percentiles = np.percentile(after[priced] / before[priced], [*_PERCENTILES.values()])
    changes = np.array([after.sum() / before.sum(), *percentiles]) - 1
    return pl.DataFrame(
        [[new.name] * len(changes), ["total", *_PERCENTILES], changes], _CHANGES, orient="col"
    )


def _kept_quotes(run: Results) -> pl.DataFrame:
    as_of = date.fromisoformat(run.start.as_of) if run.start.as_of else None
    quotes, rejected = run.table("quotes"), run.table("rejected_rows")
    if quotes is None or rejected is None:  # as a stage sees a table that was erased
        raise ErasedError("The run's quotes were erased.")
    return Sources.at(run.book, LazyTable(quotes), None, as_of).kept_quotes(rejected)
