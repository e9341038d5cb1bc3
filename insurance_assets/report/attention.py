"""What a committee should look at before it signs, ranked by the money at stake.

The list is stored once, as a detail of the pack's asset, and everything that shows it reads that.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandera.polars as pa
import polars as pl

from insurance_assets.pipeline import columns
from insurance_assets.report.advice import EVERY_PRICE, UNMEASURED, advice_on
from insurance_assets.report.results import Results, Row
from insurance_assets.report.sections.selection import hidden_selection
from insurance_assets.report.stakes import stake_of
from insurance_assets.report.verdicts import TESTED
from insurance_assets.report.wording import listed, money, percent, roughly
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.store import CheckResult

SCHEMA = pa.DataFrameSchema(
    {
        "rank": columns.count("1 is the most pressing."),
        "heading": columns.text("The point, in one sentence."),
        "detail": columns.text("What was found."),
        "remedy": columns.text("What to do."),
        "stake": columns.amount("The share of the modelled cost at stake.", nullable=True),
        "amount": columns.amount("That share, in money.", nullable=True),
        "check": columns.text("The check, or the pack's own test, that raised it."),
        "assets": columns.text("Where the evidence is."),
    },
    strict=True,
)

MATERIAL_SPREAD = 1.1  # a factor without evidence is worth a committee's time at this spread
MATERIAL_SHORTFALL = 0.01  # of the cost; less than this is lost in the error of the base rate
# The tariff's failures on the hold-out come first, whatever is at stake.
_FIRST = ("beats_flat", "holdout_balance", "holdout_interval")


@dataclass(frozen=True)
class _Point:
    check: str
    heading: str
    detail: str
    assets: Sequence[str]
    stake: float | None
    remedy: str
    priced: bool = True
    presumed: float = UNMEASURED

    @property
    def order(self) -> tuple[bool, float, float]:
        if self.check in _FIRST:
            return False, not self.priced, _FIRST.index(self.check)
        return True, 0, -(self.presumed if self.stake is None else self.stake)


def attention(results: Results, verdicts: pl.DataFrame) -> pl.DataFrame:
    """List every failed check, and the doubts that only the whole run shows.

    Parameters
    ----------
    results
        The run.
    verdicts
        Each factor's verdict in each model.

    Returns
    -------
    polars.DataFrame
        A row for each point, the most pressing first, as `SCHEMA` describes.
    """
    points = [
        *_failed_checks(results),
        *_outside_interval(results),
        *_untested(results),
        *_uncorrected(results),
        *_unsupported(results, verdicts),
        *_premium_short(results),
    ]
    cost = results.costs[None] if results.book.has_amounts else None
    rows = [
        vars(point)
        | {
            "rank": rank,
            "assets": ", ".join(point.assets),
            "amount": None if point.stake is None or cost is None else point.stake * cost,
        }
        for rank, point in enumerate(sorted(points, key=lambda point: point.order), start=1)
    ]
    return pl.DataFrame(rows, {name: column.dtype.type for name, column in SCHEMA.columns.items()})


def at_stake(point: Row) -> str:
    """A point's stake as a sentence, which is empty if it was not measured."""
    if not point["stake"]:
        return ""
    share = percent(point["stake"]) if point["stake"] >= 0.001 else "under 0.1%"
    if point["amount"] is None:
        return f"At stake: {share} of the claims."
    return f"At stake: {roughly(point['amount'])}, or {share} of the cost."


def in_words(point: Row) -> str:
    """A row of the list as one paragraph, as the pack has it."""
    parts = point["heading"], point["detail"], point["remedy"], at_stake(point)
    return " ".join(filter(None, parts))


def _failed_checks(results: Results) -> Iterator[_Point]:
    """A check that fails in several models is one point, told by the model with most at stake."""
    failed: dict[str, dict[str, CheckResult]] = defaultdict(dict)
    for key, manifest in results.manifests.items():
        for check in manifest.checks:
            if not check.passed:
                failed[check.name][key] = check
    for name, checks in failed.items():
        models = {key: results.model_of(key) for key in checks}
        stakes = {key: stake_of(results, check, models[key]) for key, check in checks.items()}
        priced = {key: model is None or model in results.priced for key, model in models.items()}
        worst = max(checks, key=lambda key: (priced[key], stakes[key] or 0))
        # A peril's models describe the same claims, so their stakes are not added.
        by_peril: dict[str | None, float] = defaultdict(float)
        for key, stake in stakes.items():
            if stake is not None:
                peril = model.peril if (model := models[key]) else None
                by_peril[peril] = max(by_peril[peril], stake)
        names = dict.fromkeys(m.name for key in (worst, *checks) if (m := models[key]))
        advice, told = advice_on(name), checks[worst]
        detail, remedy = advice.split(told.message or f"This is not so: {told.description}")
        yield _Point(
            check=name,
            heading=advice.heading + (f" ({listed(names, 4)})." if names else "."),
            detail=detail,
            remedy=remedy,
            presumed=advice.presumed,
            assets=list(dict.fromkeys([worst, *checks])),
            stake=sum(by_peril.values()) if by_peril else None,
            priced=priced[worst],
        )


def _outside_interval(results: Results) -> Iterator[_Point]:
    """Actual over expected is outside its 95% interval, yet near enough to pass the check."""
    missed = {}
    for model in sorted(results.shown, key=lambda model: model not in results.priced):
        key, row = model.asset("validation"), results.holdout(model)
        if row and not row["lower"] <= 1 <= row["upper"]:
            checks = results.manifests[key].checks
            if all(check.passed for check in checks if check.name == "holdout_balance"):
                missed[key] = model, row
    if missed:
        ways = {"low" if row["ratio"] > 1 else "high" for _, row in missed.values()}
        found = (
            f"{model.name} was {percent(row['ratio'], 0)} of expected (95% interval "
            f"{percent(row['lower'], 0)} to {percent(row['upper'], 0)})"
            for model, row in missed.values()
        )
        gaps = {
            model.peril: abs(row["ratio"] - 1) * results.share(model.peril)
            for model, row in reversed(missed.values())
        }
        yield _Point(
            "holdout_interval",
            f"The tariff may be too {ways.pop()}." if len(ways) == 1 else "The tariff may be off.",
            f"On the policies kept back, {listed(found, 4)}. A sound model misses by so much one "
            "time in twenty.",
            list(missed),
            sum(gaps.values()),
            "Look for large losses or a trend; if there is neither, refit with [models] holdout "
            "= 0, so that the base rate rests on every policy.",
            priced=any(model in results.priced for model, _ in missed.values()),
        )


def _untested(results: Results) -> Iterator[_Point]:
    if results.models and not results.book.has_holdout:
        yield _Point(
            "untested",
            "The tariff is untested.",
            "The book keeps no policies back, so nothing shows how well it predicts.",
            ["experience"],
            None,
            "Run it once with [models] holdout = 0.2.",
            presumed=EVERY_PRICE,
        )


def _uncorrected(results: Results) -> Iterator[_Point]:
    if results.method == "control_function" or not (hidden := hidden_selection(results)):
        return
    gaps = {}
    for model in hidden:
        means = {r["estimator"]: r["estimate"] for r in results.rows_of(model, "market_means")}
        used, corrected = (
            means.get(name)
            for name in (results.headlines("market_means")["estimator"], "control_function")
        )
        if used and corrected:
            gaps[model.peril] = abs(corrected / used - 1) * results.share(model.peril)
    yield _Point(
        "hidden_selection",
        "Hidden selection was found, and is not corrected for.",
        f"Buyers differ from others with the same factors, in {listed(m.name for m in hidden)}.",
        ["selection_test"],
        sum(gaps.values()) if gaps else None,
        'Set [selection] method = "auto" to use the instruments.',
    )


def _unsupported(results: Results, verdicts: pl.DataFrame) -> Iterator[_Point]:
    """Factors that move the price, yet hold in none of their peril's models.

    Two that stand in for each other can both fail their tests, so one is spared if the hold-out
    shows its effect beyond chance.
    """
    shown = pl.col("borne_out") > critical_value(0.95) * pl.col("borne_out_error")
    shown &= pl.col("verdict") != "not_borne_out"
    imposed = [name for name, factor in results.book.factors.items() if factor.override]
    doubtful = verdicts.filter(
        ~(pl.col("verdict").eq("holds") | shown).any().over("peril", "factor"),
        pl.col("verdict").is_in(TESTED),
        pl.col("spread") >= MATERIAL_SPREAD,
        ~pl.col("factor").is_in(imposed),
    )
    priced = {(model.peril, model.response): model for model in results.priced}
    stakes, assets = {}, set()
    for row in doubtful.to_dicts():
        if model := priced.get((row["peril"], row["response"])):
            where = f" in {model.name}" if len(priced) > 1 else ""
            fails = ", which the hold-out does not bear out" * (row["verdict"] == "not_borne_out")
            name = f"{row['factor']}{where} (by up to {percent(row['spread'] - 1, 0)}{fails})"
            stakes[name] = row["moves"] * results.share(model.peril)
            assets.add(model.asset("relativities"))
    if stakes:
        yield _Point(
            "unsupported_factors",
            "Prices vary by factors that may be noise.",
            f"They hold in no model: {listed(sorted(stakes, key=lambda n: -stakes[n]), 5)}.",
            sorted(assets),
            math.hypot(*stakes.values()),  # unrelated factors' errors add as squares
            "Unless there is a reason to keep them, take them out of [factors] one at a time: "
            "two can stand in for each other.",
        )


def _premium_short(results: Results) -> Iterator[_Point]:
    """Under a book's own formula, the policies sold would pay less than they cost."""
    terms, steps = results.book.premium, results.rows("prices", "build_up")
    if not steps or not terms.model_dump(exclude_defaults=True):
        return
    cost: float = results.two_costs.get("buyers") or steps[0]["amount"]
    premium: float = steps[-1]["amount"]
    outgo = cost + terms.fixed_expense + terms.variable_expense * premium
    if outgo - premium <= MATERIAL_SHORTFALL * cost:
        return
    remedies = {
        'Set basis = "buyers" under [premium].': terms.basis == "market"
        and cost > steps[0]["amount"],
        "Raise max_change, or plan the rise over several years.": terms.max_change is not None,
        "Raise margin, unless the loss is meant.": terms.margin < 0,
    }
    yield _Point(
        "premium_short",
        "The premium does not cover claims and expenses.",
        f"The policies sold would pay {money(premium)} a year on average, and cost {money(outgo)}.",
        ["prices"],
        (outgo - premium) / cost,
        " ".join(remedy for remedy, applies in remedies.items() if applies),
    )
