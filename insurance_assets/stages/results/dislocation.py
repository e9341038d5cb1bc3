"""How the proposed premium differs from the one in force, in all and for whom."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.premium import current_premium
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.keys import looked_up
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.stages.data.ledger import load_ledger
from insurance_assets.tariff.parts import cost_from

# Sizes of change at which a band ends. A change of exactly one of them is in the milder band.
_SIZES = (0.05, 0.1, 0.2, 0.5)
_AWAY = ("5% to 10%", "10% to 20%", "20% to 50%", "over 50%")
BANDS = (
    *(f"down {size}" for size in reversed(_AWAY)),
    "within 5%",
    *(f"up {size}" for size in _AWAY),
)
# A premium at the cap on change is within rounding error of a band's end.
_DECIMALS = 9
# Policies on risk for under half a year would show about half the rate, or less, if their premium
# were for the term. Thirty are enough to tell that from noise.
_SHORT, _LOW_RATE, _ENOUGH = 0.5, 0.65, 30

_TOTALS = {
    "policies": columns.count("Policies that have a premium in force."),
    "current": columns.amount("Their total annual premium in force."),
    "proposed": columns.amount("Their total annual premium under this tariff."),
    "change": columns.number("Proposed over current, less 1.", nullable=True),
}
SCHEMA = pa.DataFrameSchema({"band": columns.text("The size of the change.", *BANDS), **_TOTALS})
BY_FACTOR = pa.DataFrameSchema(
    {
        "factor": columns.text("The rating factor."),
        "level": columns.text("The level or band."),
        **_TOTALS,
        "gain": columns.count("Policies that would pay less."),
        "lose": columns.count("Policies that would pay more."),
    }
)


def stages(book: Book) -> list[Stage]:
    current = current_premium(book)
    if not (current and cost_from(book.responses)):
        return []
    return [
        Stage(
            key="dislocation",
            description="A band of change from the premium in force to the proposed one.",
            inputs=("quotes", "ledger", "experience", "prices"),
            schema=SCHEMA,
            compute=_compute,
            settings=("tariff.current", "quotes.price", "premium", "factors"),
            lineage={"current": [("quotes", current)], "proposed": [("prices", "premium")]},
            details={"by_factor": BY_FACTOR},
        )
    ]


def _compute(inputs: Inputs) -> Output:
    book, ledger = inputs.book, load_ledger(inputs)
    name, bound = str(current_premium(book)), ledger.table["bound"]
    rated = [n for n, f in book.factors.items() if not f.control and f.kind != "credibility"]
    experience, rows = inputs.scan("experience"), ledger.table["row"].filter(bound)
    wanted = ["exposure", *["date"] * ("date" in experience.columns)]
    sold = looked_up(experience, rows, *wanted, *(f"factor.{n}" for n in rated)).with_columns(
        current=ledger.quotes[name].filter(bound).cast(pl.Float64),
        proposed=looked_up(inputs.scan("prices"), rows, "premium")["premium"],
    )
    policies = sold.filter(pl.col("current") > 0).with_columns(
        change=(pl.col("proposed") / pl.col("current") - 1).round(_DECIMALS)
    )
    change = policies["change"].to_numpy()
    bands = len(_SIZES) + np.sign(change).astype(int) * np.searchsorted(_SIZES, np.abs(change))
    table = pl.DataFrame({"band": BANDS}).hstack(_totals(policies, bands, len(BANDS)))

    notes = []
    if left_out := sold.height - policies.height:
        notes.append(f"{left_out:,} policies have no {name!r} above zero, and are left out.")
    headlines: dict[str, float | int | None] = {"policies": policies.height}
    headlines |= dict.fromkeys(("indicated_change", "mean_current", "mean_proposed"))
    if policies.height:
        headlines |= {
            f"mean_{n}": float(policies[n].to_numpy().mean()) for n in ("current", "proposed")
        }
        headlines["indicated_change"] = _change(policies)
        notes += [*_if_for_the_term(policies, name), *_if_rates_moved(policies)]
        if (
            book.premium.basis == "market"
            and "buyers_pure_premium" in inputs.scan("prices").columns
        ):
            notes.append(
                "The proposed premium is built on the market's cost, which is not what these "
                'buyers cost. To charge theirs, set basis = "buyers" under [premium].'
            )
    by_factor = [_by_level(policies, factor) for factor in rated]
    empty = pl.DataFrame(schema=columns.dtypes(BY_FACTOR))
    return Output(
        table.drop("gain", "lose"),
        {"by_factor": pl.concat([empty, *by_factor])},
        headlines=headlines,
        notes=notes,
    )


def _totals(policies: pl.DataFrame, groups: np.ndarray, size: int) -> pl.DataFrame:
    current, proposed, change = (policies[n].to_numpy() for n in ("current", "proposed", "change"))
    before, after = (np.bincount(groups, a, size).astype(float) for a in (current, proposed))
    return pl.DataFrame(
        {
            "policies": np.bincount(groups, minlength=size),
            "current": before,
            "proposed": after,
            "change": (pl.Series(after) / pl.Series(before) - 1).fill_nan(None),
            "gain": np.bincount(groups[change < 0], minlength=size),
            "lose": np.bincount(groups[change > 0], minlength=size),
        }
    )


def _by_level(policies: pl.DataFrame, factor: str) -> pl.DataFrame:
    column = policies[f"factor.{factor}"]
    assert isinstance(column.dtype, pl.Enum)
    levels = column.dtype.categories
    totals = _totals(policies, column.to_physical().to_numpy(), len(levels))
    return (
        pl.DataFrame({"factor": factor, "level": levels})
        .hstack(totals)
        .filter(pl.col("policies") > 0)
    )


def _change(policies: pl.DataFrame) -> float:
    return float(policies["proposed"].to_numpy().sum() / policies["current"].to_numpy().sum() - 1)


def _if_for_the_term(policies: pl.DataFrame, name: str) -> list[str]:
    is_short = pl.col("exposure") < _SHORT
    short, rest = policies.filter(is_short), policies.filter(~is_short)
    if min(short.height, rest.height) < _ENOUGH:
        return []
    if (rate := (1 + _change(rest)) / (1 + _change(short))) > _LOW_RATE:
        return []
    return [
        f"For the same risk, {name!r} on policies of under half a year is {rate:.0%} of that on "
        "the rest, so it may be for the term and the change overstated. Name an annual premium "
        "as current under [tariff]; [derived] can work one out."
    ]


def _if_rates_moved(policies: pl.DataFrame) -> list[str]:
    """Old premiums are not brought to today's rates, so the last year's are given apart."""
    if "date" not in policies.columns:
        return []
    recent = policies.filter(pl.col("date") > pl.col("date").max().dt.offset_by("-1y"))
    if recent.height < _ENOUGH or abs(_change(recent) - _change(policies)) <= _SIZES[0]:
        return []
    return [
        f"The change is {_change(policies):+.1%} over all policies, at the premiums that they were "
        f"charged, but {_change(recent):+.1%} over the last year's {recent.height:,}."
    ]
