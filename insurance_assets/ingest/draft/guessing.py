"""The order of the guesses. Each takes its columns from those that the earlier ones left."""

from collections.abc import Sequence

from insurance_assets.ingest.draft import cover, keys, sale
from insurance_assets.ingest.draft.claims_file import guess_claims_file
from insurance_assets.ingest.draft.factors import guess_factors
from insurance_assets.ingest.draft.objections import Experience
from insurance_assets.ingest.draft.plan import Plan, Roles
from insurance_assets.ingest.draft.row_claims import guess_row_claims
from insurance_assets.ingest.draft.survey import Column


def guess_plan(quote_columns: Sequence[Column], claim_columns: Sequence[Column] | None) -> Plan:
    """A role for each column that has one, and a reason for leaving out each of the rest."""
    quotes = Roles(quote_columns)
    plan = Plan(quotes, Roles(claim_columns) if claim_columns else None)
    if plan.claims:
        keys.guess_join(quotes, plan.claims)
        keys.guess_claim_id(plan.claims)
    keys.guess_ids(quotes)
    cover.guess_term(quotes)
    cover.guess_exposure(quotes)
    cover.guess_cancellation(plan)
    if plan.claims:
        guess_claims_file(plan)
        claimed = keys.claimed_rows(quotes, plan.claims)
    else:
        claimed = guess_row_claims(plan)
    # Where an id has several rows, the join does not say which of them has the claim.
    is_exact = (
        not plan.claims
        or "second_id" in quotes.columns
        or ("id" in quotes.columns and quotes.columns["id"].is_unique)
    )
    if claimed is not None and is_exact:
        cover.guess_exposure_by_claims(quotes, claimed)
    sale.guess_sale(quotes, claimed if is_exact else None)
    sold, exposure = sale.sold_rows(quotes), cover.time_on_risk(quotes)
    guess_factors(plan, Experience(claimed, sold, exposure, quotes.columns.get("price")))
    return plan
