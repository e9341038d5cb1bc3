"""The figures on the pack's first page, by their labels, and what they mean."""

import math

from insurance_assets.report.results import Results
from insurance_assets.report.wording import counted, day, figure, money, percent, whole

_WHOSE = {"market": "market's", "buyers": "buyers'"}


def volume(results: Results, sale: str) -> dict[str, str]:
    """How much data there is. `sale` is the word for the share of quotes that bind."""
    book, totals = results.book, results.headlines("experience")
    figures = {}
    if book.has_selection:
        figures["Quotes"] = whole(totals["quotes"])
        figures[sale.capitalize()] = percent(totals["policies"] / totals["quotes"])
    figures["Policy terms" if book.quotes.start else "Policies"] = whole(totals["policies"])
    if book.responses:
        figures["Years on risk"] = whole(totals["exposure"])
    if book.has_counts:
        figures["Claims"] = whole(totals["claim_count"])
    if book.has_amounts:
        figures["Recorded cost"] = whole(results.costs[None])
    return figures


def price(results: Results) -> dict[str, str]:
    """The base rate, the averages and the indicated change, as far as the book has them."""
    if results.tariff is None:
        return {}
    base = sum(
        math.prod(peril.models[response].mean.base for response in peril.priced)
        for peril in results.tariff.perils
    )
    prices, change = results.headlines("prices"), results.headlines("dislocation")
    if "mean_premium" not in prices:
        mean = prices.get(f"mean_{results.measure}")
        return {"Base rate": figure(base), f"Average {results.measure}": figure(mean)}
    figures = {"Base rate": money(base)}
    for basis, cost in results.two_costs.items():
        charged = ", charged" * (basis == results.book.premium.basis)
        figures[f"{_WHOSE[basis].capitalize()} cost{charged}"] = money(cost)
    figures["Average premium"] = money(prices["mean_premium"])
    if change.get("indicated_change") is not None:
        figures["Indicated change"] = percent(change["indicated_change"], 1, "+")
    return figures


def basis(results: Results) -> list[str]:
    """What the figures of the price mean."""
    book, change = results.book, results.headlines("dislocation")
    if not results.models:
        return []
    what = {"frequency": "claims a year", "severity": "cost of a claim"}
    perils = ", added over perils," * (len(book.perils) > 1)
    when = f", for accidents on {day(book.trend.to)}" if book.trend and book.trend.to else ""
    sentences = [
        f"The base rate is the {what.get(results.measure, 'cost of claims for a year')}{perils} at "
        f"every factor's base level{when}."
    ]
    if results.measure == "pure premium":
        bare = not (book.premium.fixed_expense or book.premium.variable_expense)
        sentences.append(f"Averages are over the policies sold{', with no expenses' * bare}.")
    if results.two_costs:
        sentences.append(
            "The market's cost is a year's claims for anyone with the same factors; the buyers' "
            "is for those who buy at the average price, without a price test's discounts. "
            f"The premium is built on the {_WHOSE[book.premium.basis]} cost."
        )
    if change.get("indicated_change") is None:
        sentences.append("With no premium in force to compare, no change is indicated.")
    else:
        nouns = ("policy term", "policy terms") if book.quotes.start else ("policy", "policies")
        sentences.append(
            f"The change is for the {counted(change['policies'], *nouns)} with a "
            f"premium in force: from {money(change['mean_current'])} to "
            f"{money(change['mean_proposed'])}."
        )
        for step in results.rows("prices", "build_up", step="cap on change"):
            uncapped = step["amount"] - step["change"]
            sentences.append(f"Before the cap on change, the average is {money(uncapped)}.")
        if results.manifests["dislocation"].notes:
            sentences.append("Read it with the notes under “Who gains and who loses”.")
    if (loading := results.headlines("prices").get("large_loss_loading") or 1) > 1:
        sentences.append(
            f"Large losses are included: the cost above the cap adds {percent(loading - 1)}."
        )
    return sentences
