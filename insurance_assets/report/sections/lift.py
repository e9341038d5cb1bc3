"""How much better the tariff prices the hold-out than its rivals do."""

from dataclasses import dataclass

from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.report.results import Results

RIVALS = {"flat": "a flat rate", "current": "the premium in force", "boosted": "a boosted model"}


@dataclass(frozen=True)
class Gain:
    """The share of a rival's deviance that the tariff removes, with its 95% interval."""

    share: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Lift:
    """A model's Gini on the hold-out, and its gain over each rival."""

    model: ModelSpec
    gini: float
    gains: dict[str, Gain]


def lifts(results: Results) -> list[Lift]:
    """Of each priced model that was tested, the costliest peril first."""
    return [
        Lift(model, row["gini"], gains(results, model))
        for model in sorted(results.priced, key=lambda model: -results.share(model.peril))
        if (row := results.holdout(model))
    ]


def gains(results: Results, model: ModelSpec) -> dict[str, Gain]:
    """A model's gain over each rival that it was compared with."""
    key = model.asset("validation")
    deviance = {row["model"]: row["deviance"] for row in results.rows(key)}
    return {
        row["model"]: Gain(*(-row[name] / total for name in ("difference", "upper", "lower")))
        for row in results.rows(key, "comparisons")
        if (total := deviance[row["model"]]) and row["lower"] is not None
    }
