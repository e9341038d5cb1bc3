"""Every quote, priced by the tariff for one year of exposure."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Inputs, Output, Stage
from insurance_assets.tariff.pricing import Tariff, has_cost, unpriceable

_COLUMNS = {
    "frequency": "Expected claims.",
    "severity": "Expected cost of a claim, with the large-loss loading.",
    "pure_premium": "Expected cost, with the large-loss loading.",
    "variance": "The variance of that cost.",
    "premium": "Expected cost plus risk_loading standard deviations.",
    "percentile_99_5": "The cost that is exceeded one year in 200.",
}
_OF_COST = tuple(_COLUMNS)[2:]

MODELS_AGREE = Check(
    "models_agree", "In total, frequency times severity is within 10% of the pure premium."
)


def stages(book: Book) -> list[Stage]:
    if not book.responses:
        return []
    of_cost = _OF_COST if has_cost(book.responses) else ()
    cost_from = ["pure_premium"] if "pure_premium" in book.responses else book.responses
    means = [(f"{r}/relativities", "tariff") for r in cost_from]
    spreads = [(f"{r}/dispersion", "fitted") for r in cost_from]
    ids = {f"id.{name}": columns.text("The quote's id.", nullable=True) for name in book.quotes.id}
    return [
        Stage(
            key="prices",
            description="A quote, in the order of experience, priced for one year of exposure.",
            inputs=(
                "experience",
                *(
                    f"{r}/{table}"
                    for r in book.responses
                    for table in ("relativities", "dispersion")
                ),
            ),
            schema=pa.DataFrameSchema(
                ids | {name: columns.amount(_COLUMNS[name]) for name in (*book.responses, *of_cost)}
            ),
            compute=_compute,
            checks=(MODELS_AGREE,) if len(book.responses) == 3 else (),
            settings=("models.risk_loading",),
            lineage={name: means if name == "pure_premium" else means + spreads for name in of_cost}
            | {r: [(f"{r}/relativities", "tariff")] for r in book.responses},
        )
    ]


def _compute(inputs: Inputs) -> Output:
    book, experience = inputs.book, inputs.table("experience")
    capped, excess = (
        experience[name].to_numpy().sum() for name in ("claim_amount", "claim_excess")
    )
    loading = float(1 + excess / capped) if excess else 1.0
    tariff = Tariff.build(inputs, book.responses, loading, book.models.risk_loading)
    prices = tariff.price(experience).rechunk()
    if len(far := unpriceable(prices)):
        raise DataError(
            f"{len(far):,} quote(s) have no finite price, because a linear factor is far outside "
            'the buyers\' range. Correct the values, or give the factor transform = "log" or bands.'
        )

    averages = {name: float(prices[name].to_numpy().mean()) for name in prices.columns}
    findings = []
    if len(book.responses) == 3:
        product = np.mean(prices["frequency"].to_numpy() * prices["severity"].to_numpy())
        ratio = product / averages["pure_premium"]
        message = f"Frequency times severity comes to {ratio:.1%} of the pure premium."
        findings.append(MODELS_AGREE.at_most(abs(ratio - 1), 0.1, message))
    details = {"base_rates": _base_rates(tariff), "spread": _spread(prices, averages)}
    details["ranges"] = _ranges(book, experience)
    if tariff.curve is not None:
        details["curve"] = pl.DataFrame({"log_percentile_over_mean": tariff.curve})
    return Output(
        pl.DataFrame([*(experience[f"id.{name}"] for name in book.quotes.id), *prices]),
        details=details,
        headlines={f"mean_{name}": averages[name] for name in book.responses}
        | {"large_loss_loading": loading, "risk_loading": tariff.risk_loading},
        findings=findings,
    )


def _base_rates(tariff: Tariff) -> pl.DataFrame:
    names = ("base_rate", "fitted_rate", "large_loss_loading", "base_dispersion", "power")
    return pl.DataFrame(
        {"response": response} | {name: float(getattr(model, name)) for name in names}
        for response, model in tariff.models.items()
    )


def _ranges(book: Book, experience: pl.DataFrame) -> pl.DataFrame:
    """How far each slope was seen to run, in units from its centre."""
    linear = [
        n for n, factor in book.factors.items() if factor.kind == "linear" and not factor.control
    ]
    return pl.DataFrame(
        [(n, experience[f"value.{n}"].min(), experience[f"value.{n}"].max()) for n in linear],
        schema={"factor": pl.String, "least": pl.Float64, "most": pl.Float64},
        orient="row",
    ).drop_nulls()


def _spread(prices: pl.DataFrame, averages: dict[str, float]) -> pl.DataFrame:
    return pl.DataFrame(
        [
            (column.name, averages[column.name], *np.quantile(column.to_numpy(), [0.05, 0.5, 0.95]))
            for column in prices
        ],
        schema=["figure", "mean", "low", "median", "high"],
        orient="row",
    )
