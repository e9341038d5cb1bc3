"""The doubts that no one stage can raise, because only the whole run shows them."""

import math
from collections.abc import Iterator

import polars as pl

from insurance_assets.report.attention.advice import EVERY_PRICE
from insurance_assets.report.attention.point import Point
from insurance_assets.report.results import Results, Row
from insurance_assets.report.sections.selection import hidden_selection
from insurance_assets.report.verdicts import TESTED
from insurance_assets.report.wording import listed, money, percent
from insurance_assets.stats.glm.sandwich import critical_value

MATERIAL_SPREAD = 1.1  # a factor without evidence is worth a committee's time at this spread
MATERIAL_SHORTFALL = 0.01  # of the cost; less than this is lost in the error of the base rate


def doubts(results: Results, verdicts: pl.DataFrame) -> list[Point]:
    """Each doubt that applies to a run, given its factors' verdicts."""
    return [
        *_outside_interval(results),
        *_untested(results),
        *_uncorrected(results),
        *_unsupported(results, verdicts),
        *_premium_short(results),
    ]


def _outside_interval(results: Results) -> Iterator[Point]:
    """Actual over expected is outside its 95% interval, yet near enough to pass the check."""
    missed, tested = {}, sum(results.holdout(model) is not None for model in results.shown)
    for model in sorted(results.shown, key=lambda model: model not in results.priced):
        key, row = model.asset("validation"), results.holdout(model)
        if row and not row["lower"] <= 1 <= row["upper"]:
            checks = results.manifests[key].checks
            if all(check.passed for check in checks if check.name == "holdout_balance"):
                missed[key] = model, row
    if missed:
        ways = {"low" if row["ratio"] > 1 else "high" for _, row in missed.values()}
        found = (f"{model.name} was {_of_expected(row)}" for model, row in missed.values())
        gaps = {
            model.peril: abs(row["ratio"] - 1) * results.share(model.peril)
            for model, row in reversed(missed.values())
        }
        yield Point(
            "holdout_interval",
            f"The tariff may be too {ways.pop()}." if len(ways) == 1 else "The tariff may be off.",
            f"On the policies kept back, {listed(found, 4)}. {_by_chance(tested)}",
            list(missed),
            sum(gaps.values()),
            "Look for large losses or a trend; if there is neither, refit with [models] holdout "
            "= 0, so that the base rate rests on every policy.",
            priced=any(model in results.priced for model, _ in missed.values()),
        )


def _of_expected(row: Row) -> str:
    """With enough decimals, up to two, to show that the interval stops short of 100%."""
    gap = min(abs(row["lower"] - 1), abs(row["upper"] - 1))
    decimals = (gap < 0.005) + (gap < 0.0005)
    ratio, lower, upper = (percent(row[name], decimals) for name in ("ratio", "lower", "upper"))
    return f"{ratio} of expected (95% interval {lower} to {upper})"


def _by_chance(models: int) -> str:
    """Šidák's bound on the chance that any of several 95% intervals misses."""
    alone = "A sound model misses by so much one time in twenty"
    if models == 1:
        return f"{alone}."
    return f"{alone}, and one of {models} does in up to {percent(1 - 0.95**models, 0)} of books."


def _untested(results: Results) -> Iterator[Point]:
    if results.models and not results.book.has_holdout:
        yield Point(
            "untested",
            "The tariff is untested.",
            "The book keeps no policies back, so nothing shows how well it predicts.",
            ["experience"],
            None,
            "Run it once with [models] holdout = 0.2.",
            presumed=EVERY_PRICE,
        )


def _uncorrected(results: Results) -> Iterator[Point]:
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
    yield Point(
        "hidden_selection",
        "Hidden selection was found, and is not corrected for.",
        f"Buyers differ from others with the same factors, in {listed(m.name for m in hidden)}.",
        ["selection_test"],
        sum(gaps.values()) if gaps else None,
        'Set [selection] method = "auto" to use the instruments.',
    )


def _unsupported(results: Results, verdicts: pl.DataFrame) -> Iterator[Point]:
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
        whose, place = "", "[factors]"
        if results.book.perils:  # a factor may well hold for another peril
            whose, place = " of their peril", "that peril's factors under [perils]"
        yield Point(
            "unsupported_factors",
            "Prices vary by factors that may be noise.",
            f"They hold in no model{whose}: {listed(sorted(stakes, key=lambda n: -stakes[n]), 5)}.",
            sorted(assets),
            math.hypot(*stakes.values()),  # unrelated factors' errors add as squares
            f"Unless there is a reason to keep them, take them out of {place} one at a time: "
            "two can stand in for each other.",
        )


def _premium_short(results: Results) -> Iterator[Point]:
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
    yield Point(
        "premium_short",
        "The premium does not cover claims and expenses.",
        f"The policies sold would pay {money(premium)} a year on average, and cost {money(outgo)}.",
        ["prices"],
        (outgo - premium) / cost,
        " ".join(remedy for remedy, applies in remedies.items() if applies),
    )
