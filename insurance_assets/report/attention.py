"""What a committee should look at before it signs: a heading and its detail for each point."""

from collections import defaultdict
from collections.abc import Iterator

import polars as pl

from insurance_assets.pipeline.stage import Inputs
from insurance_assets.report.selection import hidden_selection, method_of
from insurance_assets.report.wording import listed, percent, spoken
from insurance_assets.store import CheckResult

# A factor without evidence is worth a committee's time if it moves prices by this much.
MATERIAL_SPREAD = 1.1

# What a failed check means, gravest first. One not named here is headed by its own name.
_HEADINGS = {
    "exposure_in_years": "Exposure may be in the wrong unit",
    "holdout_balance": "The tariff missed on the policies kept back",
    "convergence": "A fit did not settle",
    "counts_match_amounts": "Claim counts and amounts disagree",
    "no_rows_rejected": "Some rows could not be used",
    "prices_stable": "Prices move a long way",
    "models_agree": "The models disagree on the total cost",
    "instrument_strength": "Hidden selection cannot be corrected for",
    "theta_in_range": "The selection correction is extreme",
    "mix_stable": "The mix of business has shifted",
    "claims_known_at_as_of": "Some claims may be from after the as-of date",
    "overlap": "Some segments hardly ever buy",
    "calibration": "The model of who buys fits poorly",
    "balance": "Weighted buyers still differ from the market",
    "effective_size": "Weighting leans on few buyers",
    "clipping": "Extreme weights were cut back",
    "price_variation": "Prices vary too little to measure their effect",
    "holdout_claims": "Too few claims were kept back for a fair test",
    "all_estimable": "Some levels have no estimate",
    "enough_rows": "There is little data for so many levels",
    "levels_in_training": "Some levels have almost no data",
}


def attention(inputs: Inputs, verdicts: pl.DataFrame) -> list[tuple[str, str]]:
    points = list(_failed_checks(inputs))
    if inputs.book.responses and not inputs.book.has_holdout:
        detail = "The book keeps no policies back, so nothing shows how well it predicts."
        points.insert(0, ("The tariff is untested.", detail))
    ignored = "selection_test" in inputs.manifests and method_of(inputs) != "control_function"
    if ignored and hidden_selection(inputs.table("selection_test")).height:
        remedy = 'Set [selection] method = "auto" to use the instruments.'
        points.insert(0, ("Hidden selection was found, and is not corrected for.", remedy))
    if not any(heading.startswith(_HEADINGS["holdout_balance"]) for heading, _ in points):
        points += _near_miss(inputs)
    unsupported = verdicts.filter(
        pl.col("verdict").ne("holds").all().over("factor"), pl.col("spread") >= MATERIAL_SPREAD
    )
    widest = unsupported.group_by("factor", maintain_order=True).agg(pl.col("spread").max())
    if widest.height:
        names = listed(f"{name} (by up to {percent(s - 1, 0)})" for name, s in widest.rows())
        points.append(("Prices vary by factors that hold in no model:", f"{names}."))
    return points


def _near_miss(inputs: Inputs) -> Iterator[tuple[str, str]]:
    """The price's model is outside its 95% interval on the hold-out, yet passes the check."""
    for response in inputs.book.responses[-1:] if inputs.book.has_holdout else ():
        for row in inputs.table(f"{response}/validation").head(1).to_dicts():
            if not row["lower"] <= 1 <= row["upper"]:
                yield (
                    f"The tariff may be too {'low' if row['ratio'] > 1 else 'high'}.",
                    f"On the policies kept back, {spoken(response)} was {percent(row['ratio'], 0)} "
                    f"of expected (95% interval {percent(row['lower'], 0)} to "
                    f"{percent(row['upper'], 0)}). A sound tariff falls outside this range one "
                    "time in twenty, and the gap is too small to fail the check.",
                )


def _failed_checks(inputs: Inputs) -> Iterator[tuple[str, str]]:
    """A check that fails for several responses is one point."""
    failed: dict[str, list[tuple[str, CheckResult]]] = defaultdict(list)
    for key, manifest in inputs.manifests.items():
        for check in manifest.checks:
            if not check.passed:
                failed[check.name].append((key.rpartition("/")[0], check))
    for name in [name for name in dict.fromkeys([*_HEADINGS, *failed]) if name in failed]:
        heading = _HEADINGS.get(name, f"The check on {spoken(name)} failed")
        responses = listed(
            dict.fromkeys(spoken(response) for response, _ in failed[name] if response)
        )
        details = dict.fromkeys(check.message or check.description for _, check in failed[name])
        yield f"{heading}{f', for {responses}' if responses else ''}.", " ".join(details)
