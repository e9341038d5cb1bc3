"""What each failed check means, in words for a reader who is not a statistician."""

from insurance_assets.report.wording import spoken

_HEADINGS = {
    "beats_flat": "The tariff does worse than a flat rate",
    "holdout_balance": "The tariff missed on the policies kept back",
    "holdout_claims": "Too few claims were kept back for a fair test",
    "balances": "The tariff does not add up to the claims that it was fitted to",
    "largest_claim": "One claim weighs heavily",
    "finite_variance": "Claims have a heavy tail, and no cap",
    "in_force_holds": "The tariff in force has drifted from the claims",
    "thin_levels": "Some levels rest on few claims",
    "claims_mature": "Recent claims may be incomplete",
    "exposure_in_years": "Exposure may be in the wrong unit",
    "convergence": "A fit did not settle",
    "counts_match_amounts": "Claim counts and amounts disagree",
    "no_rows_rejected": "Some rows could not be used",
    "claims_known_at_as_of": "Some claims may be from after the as-of date",
    "prices_stable": "Prices move a long way",
    "mix_stable": "The mix of business has shifted",
    "models_agree": "The models disagree on the total cost",
    "all_estimable": "Some levels have no estimate",
    "enough_rows": "There is little data for so many levels",
    "levels_in_training": "Some levels have almost no data",
    "instrument_strength": "Hidden selection cannot be corrected for",
    "instrument_periods": "The instrument changes too seldom",
    "instruments_agree": "The instruments disagree",
    "theta_in_range": "The selection correction is extreme",
    "theta_constant": "Hidden selection differs between segments",
    "repeat_quotes": "Customers quote more than once",
    "renewals_agree": "Renewals differ from new business",
    "mean_precision": "The market's cost is known only roughly",
    "within_tested_prices": "A scenario goes beyond the prices that were tested",
    "overlap": "Some segments hardly ever buy",
    "calibration": "The model of who buys fits poorly",
    "balance": "Weighted buyers still differ from the market",
    "effective_size": "Weighting leans on few buyers",
    "clipping": "Extreme weights were cut back",
    "price_variation": "Prices vary too little to measure their effect",
}


def heading_of(check: str) -> str:
    """A failed check's heading, with no full stop. One not named here is headed by its name."""
    return _HEADINGS.get(check, f"The check “{spoken(check)}” failed")
