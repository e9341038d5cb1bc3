"""What the book imposed, where the data did not decide."""

from collections.abc import Iterator, Mapping

from insurance_assets.book import Book, Factor
from insurance_assets.book.history import Development, Trend
from insurance_assets.report.results import Results
from insurance_assets.report.wording import day, figure, listed, money, percent

Judgement = tuple[str, str]


def judgements(results: Results) -> list[Judgement]:
    """Each key of the book that imposes something, with what it does."""
    book = results.book
    found = [*_rows(book)]
    for name, factor in book.factors.items():
        found += [(f"factors.{name}.{key}", text) for key, text in _factor(factor)]
    for first, second in book.models.interactions:
        found.append(("models.interactions", f"{first} and {second} act together."))
    if alone := book.models.dispersion_only:
        text = f"{listed(alone)}: in the variance, and not in the expected cost."
        found.append(("models.dispersion_only", text))
    for peril, cap in results.caps.items():
        own = peril and book.perils[peril].large_loss_cap
        chosen = ", by rule" * ((own or book.models.large_loss_cap) == "auto")
        found.append(
            (
                f"{f'perils.{peril}' if own else 'models'}.large_loss_cap",
                f"Each {f'{peril} ' if peril else ''}claim is capped at {figure(cap)}{chosen}.",
            )
        )
    found += _history(book.development, book.trend)
    for name, own_peril in book.perils.items():
        parts = [*_history(own_peril.development, own_peril.trend)]
        if own_peril.covered:
            parts.append(("covered", f"Only a risk with {own_peril.covered} has this cover."))
        if own_peril.factors:
            parts.append(("factors", f"Rated on {listed(own_peril.factors, 100)} alone."))
        found += [(f"perils.{name}.{key}", text) for key, text in parts]
    if results.method != "none" and book.selection.method != "auto":
        found.append(("selection.method", f"The correction is by {book.selection.method}."))
    if book.selection.instruments and results.method == "control_function":
        text = f"{listed(book.selection.instruments)}: taken to move the sale, and not the risk."
        found.append(("selection.instruments", text))
    if (rule := premium_rule(book)) != "Pure premium.":
        found.append(("premium", rule))
    return found


def premium_rule(book: Book) -> str:
    """The premium formula, in words."""
    terms, loading = book.premium, book.models.risk_loading
    text = "Buyers' pure premium" if terms.basis == "buyers" else "Pure premium"
    text += f" plus {loading:g} standard deviations" * bool(loading)
    text += f", plus a fixed expense of {money(terms.fixed_expense)}" * bool(terms.fixed_expense)
    if terms.variable_expense or terms.margin:
        text += (
            f", grossed up for expenses of {percent(terms.variable_expense)} and a margin of "
            f"{percent(terms.margin)} of the premium"
        )
    if terms.max_change is not None:
        text += f", then held within {percent(terms.max_change)} of the premium in force"
    return text + f", and at least {money(terms.minimum)}" * bool(terms.minimum) + "."


def _rows(book: Book) -> Iterator[Judgement]:
    for name, source in (("quotes", book.quotes), ("claims", book.claims)):
        if where := getattr(source, "where", None):
            yield f"{name}.where", f"Only rows with {where} are used."
    for name, sql in book.derived.items():
        yield f"derived.{name}", f"Worked out as {sql}."


def _factor(factor: Factor) -> Iterator[Judgement]:
    def relativities(given: Mapping[str, float]) -> str:
        return "; ".join(f"{level} at {value:g}" for level, value in given.items())

    if factor.fixed:
        yield "fixed", f"Imposed, with the rest fitted around them: {relativities(factor.fixed)}."
    if factor.override:
        yield "override", f"In place of what was fitted: {relativities(factor.override)}."
    if factor.monotone:
        way = "falls" if factor.monotone == "increasing" else "rises"
        yield "monotone", f"The price never {way} as it grows."
    if factor.groups:
        groups = (f"{', '.join(levels)} as {name}" for name, levels in factor.groups.items())
        yield "groups", f"Rated together: {'; '.join(groups)}."
    if factor.missing:
        yield "missing", f"Taken as unknown: {', '.join(factor.missing)}."
    if factor.range:
        yield "range", "Taken as unknown outside {:,.10g} to {:,.10g}.".format(*factor.range)
    if factor.control:
        yield "control", "Fitted, and left out of prices."


def _history(development: Development | None, trend: Trend | None) -> Iterator[Judgement]:
    if development:
        for name, what in (("counts", "Shares reported"), ("amounts", "Factors to ultimate")):
            if isinstance(given := getattr(development, name), tuple):
                yield f"development.{name}", f"{what}, by month: {', '.join(map(str, given))}."
        if development.tail not in (None, 1):
            yield "development.tail", f"×{development.tail:g} beyond the oldest age seen."
    if trend:
        if trend.to:
            yield "trend.to", f"Rates are for accidents on {day(trend.to)}."
        for name in ("frequency", "severity"):
            if isinstance(rate := getattr(trend, name), float):
                yield f"trend.{name}", f"Set at {percent(rate, 1, '+')} a year."
