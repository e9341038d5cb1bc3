"""Every quote, priced by the tariff for one year of exposure."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.modelling.balance import BALANCES, balances
from insurance_assets.modelling.rating_tables import build_tariff, inputs_of
from insurance_assets.modelling.spec import specs
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.keys import looked_up
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.prepare.ledger import Ledger
from insurance_assets.stages.data.ledger import load_ledger
from insurance_assets.stats.tally import quantiles
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.arrays import evaluate, unpriceable
from insurance_assets.tariff.coding import code, describe_unseen
from insurance_assets.tariff.formula import BUILD_UP, of_peril
from insurance_assets.tariff.model import FILE_NAME
from insurance_assets.tariff.parts import cost_from

_OF_A_PERIL = {
    "frequency": "Expected claims.",
    "severity": "Expected cost of a claim, with the large-loss loading.",
    "pure_premium": "Expected cost, with the large-loss loading.",
    "variance": "The variance of that cost.",
}
_OF_COST = {
    "premium": "Expected cost and risk_loading standard deviations, through [premium]'s formula.",
    "percentile_99_5": "The cost that is exceeded one year in 200.",
}
_OF_BUYERS = {
    "conversion": "The chance of a sale at today's prices; under the control function only.",
    "buyers_pure_premium": "Expected cost if it is sold; under the control function only.",
}

MODELS_AGREE = Check(
    "models_agree", "In total, frequency times severity is within 10% of the pure premium."
)

DETAILS = {
    "base_rates": pa.DataFrameSchema(
        {
            "response": columns.text("The model."),
            "base_rate": columns.amount("Its value at every base level, as priced."),
            "fitted_rate": columns.amount("That, before the large-loss loading."),
            "large_loss_loading": columns.amount("The cost over the capped cost."),
            "base_dispersion": columns.amount("The capped model's dispersion at the base levels."),
            "power": columns.number("Its variance power."),
        }
    ),
    "spread": pa.DataFrameSchema(
        {"figure": columns.text("A column of prices.")}
        | {name: columns.amount("Over quotes.") for name in ("mean", "low", "median", "high")}
    ),
    "build_up": pa.DataFrameSchema(
        {
            "step": columns.text("A part of the premium.", *BUILD_UP.values()),
            "change": columns.number("What it adds to the average policy's annual premium."),
            "amount": columns.amount("That premium, with this part and those before it."),
            "policies": columns.count("The policies whose premium it changes."),
        }
    ),
}


def stages(book: Book) -> list[Stage]:
    if not book.responses:
        return []
    ids = {f"id.{name}": columns.text("The quote's id.", nullable=True) for name in book.quotes.id}
    schema = {"row": columns.row_key(), **ids}
    schema |= {name: columns.amount(words) for name, words in _figures(book).items()}
    detailed = [name for name in DETAILS if name != "build_up" or cost_from(book.responses)]
    details = {name: DETAILS[name] for name in detailed}
    if book.perils:
        details["base_rates"] = details["base_rates"].add_columns(
            {"peril": columns.text("Its peril.")}
        )
    return [
        Stage(
            key="prices",
            description="A quote, in the order of experience, priced for one year of exposure.",
            inputs=("ledger", "experience", *inputs_of(book)),
            schema=pa.DataFrameSchema(schema).update_columns(
                {name: {"required": False} for name in _OF_BUYERS if name in schema}
            ),
            compute=_compute,
            checks=(BALANCES, *[MODELS_AGREE] * (len(book.responses) == 3)),
            settings=(
                *("quotes", "derived", "factors", "perils"),
                *("models.risk_loading", "tariff.current", "premium"),
            ),
            lineage={name: _origins(book, name) for name in _figures(book)},
            details=details,
        )
    ]


def _figures(book: Book) -> dict[str, str]:
    has_cost = bool(cost_from(book.responses))
    own = dict.fromkeys([*book.responses, *["pure_premium", "variance"] * has_cost])
    totals = [name for name in own if name != "severity" or "frequency" in own or not book.perils]
    figures = {name: _OF_A_PERIL[name] for name in totals} | (_OF_COST if has_cost else {})
    if book.has_selection:
        figures |= {n: words for n, words in _OF_BUYERS.items() if has_cost or n == "conversion"}
    return figures | {
        of_peril(name, peril): f"{_OF_A_PERIL[name]} For {peril}; 0 without the cover."
        for peril in book.perils
        for name in own
    }


def _origins(book: Book, column: str) -> list[tuple[str, str]]:
    figure, _, peril = column.partition(".")
    if figure == "conversion":
        return [("selection_test", "theta")]
    responses = [figure] if figure in book.responses else cost_from(book.responses)
    models = [s for s in specs(book) if s.response in responses and peril in ("", s.peril)]
    origins = [(spec.asset("tariff"), "relativity") for spec in models]
    if figure in ("variance", *_OF_COST):
        origins += [(spec.asset("dispersion"), "fitted") for spec in models]
    return origins


def _compute(inputs: Inputs) -> Output:
    book, ledger = inputs.book, load_ledger(inputs)
    tariff = build_tariff(inputs, ledger.quotes.take(np.arange(0)))
    prices, steps = _priced(tariff, ledger)
    experience = inputs.scan("experience")
    spread = _spread(prices)
    averages = dict(spread.select("figure", "mean").rows())
    details = {
        "base_rates": _base_rates(inputs),
        "spread": spread,
        "ranges": _ranges(book, experience),
    }
    headlines = {f"mean_{name}": averages[name] for name in book.responses if name in averages}
    if tariff.percentile:
        details["curve"] = pl.DataFrame(
            {"log_percentile_over_mean": tariff.percentile.curve.values}
        )
    if steps.width:
        details["build_up"] = _build_up(steps)
        headlines["mean_premium"] = details["build_up"]["amount"][-1]
    headlines["large_loss_loading"] = _large_loss_loading(tariff, averages)
    keys = looked_up(experience, ledger.table["row"], "row", *experience.named("id."))
    table = pl.DataFrame([*keys, *prices])
    findings = [balances(inputs, specs(book), table)]
    findings += [_models_agree(prices)] if len(book.responses) == 3 else []
    return Output(
        table,
        details=details,
        files={FILE_NAME: tariff.to_json()},
        headlines=headlines | {"risk_loading": book.models.risk_loading},
        findings=findings,
        notes=[_NO_BUYERS] * (book.premium.basis == "buyers" and not tariff.conversion),
    )


def _priced(tariff: Tariff, ledger: Ledger) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Every quote's figures, and each policy's premium as it is built up."""
    operands = (name for types in tariff.operands.values() for name in types)
    needed = [name for name in (*tariff.factors, *operands) if name in ledger.quotes.columns]
    coded = code(tariff, ledger.quotes.select(*needed))
    assert coded.unseen.is_empty(), f"The run's own quotes have {describe_unseen(coded.unseen)}"
    prices = evaluate(tariff.calculation, coded, tariff.figures)
    if len(far := unpriceable(tariff, coded, prices)):
        raise DataError(
            f"{len(far):,} quote(s) have no finite price, because a linear factor is far outside "
            'the buyers\' range. Correct the values, or give the factor transform = "log" or bands.'
        )
    steps = [name for name in BUILD_UP if name in tariff.calculation.steps]
    policies = coded[ledger.table["bound"].to_numpy()]
    return prices, evaluate(tariff.calculation, policies, steps)


_NO_BUYERS = (
    "[premium] asks for the buyers' cost, but no control function was fitted to tell it from the "
    "market's, so the premium is built on the market's."
)


def _models_agree(prices: pl.DataFrame) -> Finding:
    count, size, cost = (prices[n].to_numpy() for n in ("frequency", "severity", "pure_premium"))
    ratio = count @ size / cost.sum()
    message = f"Frequency times severity comes to {ratio:.1%} of the pure premium."
    if abs(ratio - 1) > 0.1:
        message += " Look for large claims, or for a factor that only one of the models has."
    return MODELS_AGREE.at_most(abs(ratio - 1), 0.1, message)


def _large_loss_loading(tariff: Tariff, averages: dict[str, float]) -> float:
    """The cost's, averaged over perils by their capped cost."""
    loadings, costs = [], []
    for peril in tariff.perils:
        response = (peril.cost_from or list(peril.models))[-1]
        loadings.append(peril.models[response].large_loss_loading)
        costs.append(
            averages[of_peril("pure_premium" if peril.cost_from else response, peril.name)]
        )
    return float(np.average(loadings, weights=np.divide(costs, loadings)))


def _base_rates(inputs: Inputs) -> pl.DataFrame:
    rows = []
    for spec in specs(inputs.book):
        found = {
            **inputs.headlines(spec.asset("dispersion")),
            **inputs.headlines(spec.asset("tariff")),
        }
        figures = {name: float(found[name]) for name in list(DETAILS["base_rates"].columns)[1:]}
        rows.append(
            {"response": spec.response, **figures} | ({"peril": spec.peril} if spec.peril else {})
        )
    return pl.DataFrame(rows)


def _ranges(book: Book, experience: LazyTable) -> pl.DataFrame:
    """How far each slope was seen to run, in units from its centre."""
    linear = [n for n, f in book.factors.items() if f.kind == "linear" and not f.control]
    values = (experience[f"value.{name}"] for name in linear)
    return pl.DataFrame(
        [(name, own.min(), own.max()) for name, own in zip(linear, values, strict=True)],
        schema={"factor": pl.String, "least": pl.Float64, "most": pl.Float64},
        orient="row",
    ).drop_nulls()


def _spread(prices: pl.DataFrame) -> pl.DataFrame:
    arrays = ((column.name, column.to_numpy()) for column in prices)
    return pl.DataFrame(
        [(name, array.mean(), *quantiles(array, [0.05, 0.5, 0.95])) for name, array in arrays],
        schema=["figure", "mean", "low", "median", "high"],
        orient="row",
    )


def _build_up(policies: pl.DataFrame) -> pl.DataFrame:
    rows, before = [], np.zeros(policies.height)
    for step in policies:
        after = step.to_numpy()
        change = after - before
        rows.append((BUILD_UP[step.name], change.mean(), after.mean(), np.count_nonzero(change)))
        before = after
    return pl.DataFrame(rows, columns.dtypes(DETAILS["build_up"]), orient="row")
