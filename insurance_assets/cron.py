"""What Dagster makes of a cron expression. Dagster is loaded only for a book with a schedule."""

from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import pairwise

_FIELDS = "minute", "hour", "day of the month", "month", "day of the week"
_START = datetime(2024, 1, 1, tzinfo=UTC)
_FORM = "%Y-%m-%d %H:%M"
_YEARS = timedelta(days=8 * 366)  # long enough to hold two leap days


def check_cron(cron: str) -> None:
    """Raise ValueError, naming the field at fault, unless Dagster can keep this schedule."""
    fields = cron.split()
    if not _accepted(cron):
        if len(fields) != len(_FIELDS):
            raise ValueError(f'cron needs five fields, such as "0 3 1 * *"; it is {cron!r}')
        for place, name in enumerate(_FIELDS):
            if not _accepted(" ".join(f if i == place else "*" for i, f in enumerate(fields))):
                raise ValueError(f"cron has {fields[place]!r} as its {name}, which Dagster refuses")
    if longest_gap(cron) is None:
        raise ValueError(f"cron would never run: no day is ever {cron!r}")


@cache
def longest_gap(cron: str) -> timedelta | None:
    """The longest wait from one tick to the next; None if there are no ticks."""
    fields = cron.split()
    if len(fields) != len(_FIELDS):  # a name, such as @daily
        ticks = _ticks(cron, timedelta(days=3))
        return _longest(ticks if len(ticks) > 1 else _ticks(cron, _YEARS))
    # Days and times of day are asked for apart, as years of minutes would be too many.
    days = _longest(_ticks(" ".join(["0", "0", *fields[2:]]), _YEARS))
    within = _longest(_ticks(" ".join([*fields[:2], "*", "*", "*"]), timedelta(days=3)))
    return days and within and days - timedelta(days=1) + within


def _longest(ticks: list[datetime]) -> timedelta | None:
    return max((later - earlier for earlier, later in pairwise(ticks)), default=None)


def _accepted(cron: str) -> bool:
    import dagster as dg

    try:
        dg.ScheduleDefinition(name="trial", job_name="trial", cron_schedule=cron)
    except dg.DagsterInvalidDefinitionError:
        return False
    return True


def _ticks(cron: str, span: timedelta) -> list[datetime]:
    import dagster as dg

    try:
        windows = dg.TimeWindowPartitionsDefinition(start=_START, fmt=_FORM, cron_schedule=cron)
        keys = windows.get_partition_keys(current_time=_START + span)
    except (dg.DagsterInvalidDefinitionError, ValueError):  # it found no next tick
        return []
    return [datetime.strptime(key, _FORM) for key in keys]
