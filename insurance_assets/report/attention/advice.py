"""What each failed check means, and what to do, for a reader who is not a statistician."""

import re
from dataclasses import dataclass

from insurance_assets.report.wording import spoken

# The share of the cost that a fault is ranked by, when nothing measures it.
EVERY_PRICE = 1.0
UNMEASURED = 0.01  # above trifles, and below what is plainly material
NO_PRICE = 0.0  # it touches an interval or a forecast, and leaves the prices as they are

# A clause that opens with one of the verbs that the checks give their remedies with.
_INSTRUCTION = re.compile(
    r"(?:^|[,:;] )(?:then |or )?(?:it needs|add|check|correct|give|judge|keep|list|look|make"
    r"|merge|name|raise|remove|review|run|save|set) ",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Advice:
    """A failed check's heading, with no full stop; its remedy; and the stake presumed of it."""

    heading: str
    remedy: str
    presumed: float = UNMEASURED

    def split(self, message: str) -> tuple[str, str]:
        """What was found, and what to do.

        A check that knows the cause ends its message with a closer remedy than the general one.
        """
        sentences = re.split(r"(?<=\.) ", message)
        for place, sentence in enumerate(sentences[1:], start=1):
            if _INSTRUCTION.search(sentence):
                return " ".join(sentences[:place]), " ".join(sentences[place:])
        return message, self.remedy


def advice_on(check: str) -> Advice:
    """A check that a team adds, and does not list here, is headed by its name."""
    unknown = Advice(f"The check “{spoken(check)}” failed", "Review the asset that it is on.")
    return ADVICE.get(check, unknown)


_AGAIN = "Run the book again from its sources, with --fresh."
_POOL = "Merge thin levels with groups or edges, or rate on fewer factors."
_WIDER = "Run a wider price test; until then, read the bounds in sensitivity."

ADVICE = {
    # The data
    "schema": Advice("A table is not of the form that it should be", _AGAIN, EVERY_PRICE),
    "one_version": Advice("Tables come from different versions of the data", _AGAIN, EVERY_PRICE),
    "closes": Advice("The totals do not reconcile", _AGAIN, EVERY_PRICE),
    "every_line": Advice(
        "Some lines of a file were not read", "Save it again as CSV or Parquet.", EVERY_PRICE
    ),
    "no_rows_rejected": Advice(
        "Some rows could not be used",
        "The table rejected_rows gives each one's reason: correct them in the source.",
    ),
    "rejected_share": Advice(
        "Too many rows could not be used",
        "Correct the data or the book, or raise max_rejected.",
        EVERY_PRICE,
    ),
    "counts_match_amounts": Advice(
        "Claim counts and amounts disagree",
        "Find out whether those claims closed at nil. If amounts are missing, extract them again.",
    ),
    "exposure_in_years": Advice(
        "Exposure may be in the wrong unit", "Set exposure_unit under [quotes].", EVERY_PRICE
    ),
    "cover_dates_used": Advice(
        "Every policy counts as a whole year", "Name start and end under [quotes].", EVERY_PRICE
    ),
    "one_row_a_claim": Advice(
        "A claim may be counted once for each payment", "Name claim under [claims].", EVERY_PRICE
    ),
    "claims_known_at_as_of": Advice(
        "Some claims may be from after the as-of date", "Name date under [claims]."
    ),
    "no_unknown_codes": Advice(
        "A code for unknown may be priced as a real value", "List it as that factor's missing."
    ),
    "known_at_quote": Advice(
        "A factor may have been recorded after the claim",
        "Remove it, or use its value at the start of cover.",
        EVERY_PRICE,
    ),
    "levels_in_training": Advice("Some levels have almost no data", _POOL),
    "claims_mature": Advice(
        "Recent claims may be incomplete", "Add [development], or give it a tail."
    ),
    "trend_steady": Advice(
        "Claims do not keep to one trend",
        "Judge which period stands for the future, and give its yearly rates under [trend].",
    ),
    "trend_precision": Advice("The trend is known only roughly", "Give rates under [trend]."),
    # Who bought
    "overlap": Advice(
        "Some segments hardly ever buy", "Name declined under [quotes], or price them by judgement."
    ),
    "calibration": Advice(
        "The model of who buys fits poorly",
        'Add the price to [selection] covariates, or set propensity = "boosted" there.',
    ),
    "balance": Advice(
        "Weighted buyers still differ from the market",
        'Set propensity = "boosted" under [selection], or merge the levels that seldom buy.',
    ),
    "effective_size": Advice(
        "Weighting leans on few buyers",
        "Use a price test as an instrument, or leave out what seldom buys by where under [quotes].",
    ),
    "clipping": Advice(
        "Extreme weights were cut back",
        "Lower clip_quantile under [selection], and see whether the market's mean moves.",
    ),
    "instrument_strength": Advice("Hidden selection cannot be corrected for", _WIDER),
    "instrument_periods": Advice(
        "The instrument follows the calendar", "Name its period as review under [selection]."
    ),
    "instruments_agree": Advice(
        "An instrument may move with the risk", "Keep only the instruments that are set at random."
    ),
    "theta_in_range": Advice("The selection correction is extreme", _WIDER),
    "theta_constant": Advice(
        "Hidden selection differs between segments", "Name theta_by under [selection]."
    ),
    "repeat_quotes": Advice(
        "Customers quote more than once", "Name customer and date under [quotes]."
    ),
    "renewals_agree": Advice(
        "Renewals are mixed with new business", "Name renewal under [quotes]."
    ),
    "mean_precision": Advice("The market's cost is known only roughly", _WIDER),
    "price_variation": Advice(
        "Prices vary too little to measure their effect",
        "Vary the price at random on some quotes.",
        NO_PRICE,
    ),
    "price_test_strength": Advice(
        "The price test is too weak to forecast from",
        "Run a wider or longer test, and name it as price_test under [selection].",
        NO_PRICE,
    ),
    "within_tested_prices": Advice(
        "A scenario goes beyond the prices that were tested",
        "Make the change smaller, or test wider.",
        NO_PRICE,
    ),
    # The models
    "convergence": Advice("A fit did not settle", _POOL, EVERY_PRICE),
    "all_estimable": Advice(
        "Some levels have no estimate",
        "Merge each with another level, or remove a factor that repeats another.",
    ),
    "enough_rows": Advice("There is little data for so many levels", _POOL, NO_PRICE),
    "thin_levels": Advice("Some levels rest on few claims", _POOL),
    "beats_flat": Advice(
        "The tariff does worse than a flat rate",
        'Set large_loss_cap = "auto" in [models], or rate on fewer factors.',
    ),
    "holdout_balance": Advice(
        "The tariff missed on the policies kept back",
        "Look for large claims, a trend or a missing factor.",
    ),
    "holdout_claims": Advice(
        "Too few claims were kept back for a fair test", "Raise holdout in [models], or add data."
    ),
    "largest_claim": Advice("One claim weighs heavily", 'Set large_loss_cap = "auto" in [models].'),
    "finite_variance": Advice(
        "Claims have a heavy tail, and no cap", 'Set large_loss_cap = "auto" in [models].'
    ),
    "perils_independent": Advice(
        "A policy's perils claim together", "List those perils as one under [perils]."
    ),
    # The prices
    "balances": Advice("The tariff does not add up to the claims that it was fitted to", _AGAIN),
    "models_agree": Advice(
        "The models disagree on the total cost",
        "Look for large claims, or for a factor that only one of the models has.",
    ),
    "prices_stable": Advice(
        "Prices move a long way",
        "See what changed with the diff command; max_change under [premium] limits a move.",
    ),
    "mix_stable": Advice(
        "The mix of business has shifted", "Check that the extract is whole, and coded as before."
    ),
    "in_force_holds": Advice(
        "The tariff in force has drifted from the claims",
        "Check that the extract is whole, then review the new model for approval.",
    ),
}
