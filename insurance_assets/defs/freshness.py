"""How old a scheduled book's assets may grow."""

from datetime import timedelta

import dagster as dg

from insurance_assets.book import Book
from insurance_assets.cron import longest_gap

_SHORTEST = timedelta(hours=1)  # a retraining may itself take longer than a shorter period
_GRACE = 1.25  # periods: a retraining that starts on time has a quarter of one to finish in


def freshness(book: Book) -> dg.FreshnessPolicy | None:
    """Warn when a scheduled retraining is overdue, and fail when two are."""
    if book.schedule is None:
        return None
    period = max(longest_gap(book.schedule.cron) or _SHORTEST, _SHORTEST)
    return dg.FreshnessPolicy.time_window(fail_window=2 * period, warn_window=_GRACE * period)
