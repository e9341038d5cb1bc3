"""Keys that are set and have nothing to act on. Released books have them, so they are no error."""

from insurance_assets.book import Book


def idle_keys(book: Book) -> list[str]:
    """A sentence for each such key that differs from its default."""
    no_power = "pure_premium" not in book.responses and not book.scenarios
    no_sales = not (book.has_selection or book.quotes.price)
    notes = []
    for name, key, is_idle, why in (
        ("models", "holdout", book.models.holdout_from, "holdout_from chooses the hold-out"),
        ("models", "tweedie_power", no_power, "pure premium is not modelled"),
        ("selection", "propensity", no_sales, "the quotes do not say who bought"),
        ("selection", "clip_quantile", no_sales, "the quotes do not say who bought"),
    ):
        section = getattr(book, name)
        if is_idle and getattr(section, key) != type(section).model_fields[key].default:
            notes.append(f"[{name}] {key} is not used, because {why}. Remove it.")
    return notes
