"""What can be set for one run, in the Launchpad or by a tag."""

from datetime import date

import dagster as dg
from pydantic import Field

from insurance_assets.book import Book
from insurance_assets.errors import BookError

AS_OF_TAG = "insurance_assets/as_of"


class RunOptions(dg.ConfigurableResource):
    """A resource, so that one setting reaches every step of a run."""

    as_of: str = Field(
        "", description="Use only what was known on this day, such as 2025-12-31. Empty: all."
    )
    fresh: bool = Field(False, description="Recompute every step, and reuse none.")

    def day(self, book: Book, run: dg.DagsterRun) -> date | None:
        """The as-of date that is configured, else the one in the run's tag."""
        if not (given := self.as_of or run.tags.get(AS_OF_TAG)):
            return None
        if not book.quotes.dated_by:
            raise BookError("An as-of date needs the quotes' dates. Name `date` in [quotes].")
        try:
            return date.fromisoformat(given)
        except ValueError:
            where = "as_of" if self.as_of else f"The tag {AS_OF_TAG}"
            raise BookError(f"{where} is {given!r}. Give a date such as 2025-12-31.") from None


def options_key(book: Book) -> str:
    return f"{book.name}_options"
