"""Whether any factor predicts claims too well to have been known at quote."""

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.ingest.leakage import gives_claims_away, rules_claims_out
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Inputs, Output, Stage

KNOWN_AT_QUOTE = Check(
    "known_at_quote", "No factor predicts claims too well to have been known before them."
)
_SCHEMA = pa.DataFrameSchema(
    {
        "factor": columns.text("A rating factor."),
        "sign": columns.text("What suggests that it is recorded after a claim.", nullable=True),
    }
)


def stages(book: Book) -> list[Stage]:
    """The stage, for a book with claims."""
    stage = Stage(
        key="hindsight",
        description="A factor, with any sign that it is recorded only after a claim.",
        inputs=("experience",),
        schema=_SCHEMA,
        compute=_compute,
        checks=(KNOWN_AT_QUOTE,),
        settings=("factors",),
    )
    return [stage] if book.responses else []


def _compute(inputs: Inputs) -> Output:
    quotes = inputs.scan("experience")
    on_risk = quotes.filter(quotes["bound"] & (quotes["exposure"] > 0))
    policies = on_risk.select("exposure", "claim_count", "claim_amount")
    has_claim = (policies["claim_count"] > 0) | (policies["claim_amount"] > 0)
    outcome = has_claim.fill_null(False).to_numpy(), policies["exposure"].to_numpy()
    rows = []
    for name, factor in inputs.book.factors.items():
        # A number's fine bins keep apart what its bands may have merged.
        levels = on_risk[f"{'bin' if factor.is_numeric else 'factor'}.{name}"]
        codes = (levels.to_physical().cast(pl.Int64) + 1).fill_null(0).to_numpy()
        rows.append((name, gives_claims_away(codes, *outcome) or rules_claims_out(codes, *outcome)))
    suspects = [f"{name} ({sign})" for name, sign in rows if sign]
    message = "No factor gives the claims away."
    if suspects:
        message = (
            f"Too good a predictor of claims to be known at quote: {'; '.join(suspects)}. If it is "
            "recorded after the claim, remove it or use its value at the start of cover: "
            "otherwise the validation flatters a tariff that cannot be charged."
        )
    return Output(
        pl.DataFrame(rows, columns.dtypes(_SCHEMA), orient="row"),
        findings=[KNOWN_AT_QUOTE.at_most(len(suspects), 0, message)],
    )
