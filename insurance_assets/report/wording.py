"""Numbers and lists as the pack writes them. A value that is absent is a dash."""

import math
from collections.abc import Iterable
from datetime import date

__all__ = [
    "counted",
    "day",
    "figure",
    "interval",
    "listed",
    "money",
    "p_value",
    "percent",
    "ratio",
    "roughly",
    "sentence",
    "shortened",
    "spoken",
    "whole",
]

ABSENT = "–"


def whole(value: float | None) -> str:
    return ABSENT if value is None else _signed(f"{round(value):,}")


def figure(value: float | None, digits: int = 4) -> str:
    """At least so many significant digits, and no exponent unless the number is tiny."""
    if value is None or not math.isfinite(value):
        return ABSENT
    if value == round(value):
        return whole(value)
    if abs(value) < 1e-5:
        return _signed(f"{value:.1e}")
    return _signed(f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}")


def roughly(value: float) -> str:
    """To two significant digits."""
    return whole(float(f"{value:.2g}"))


def money(value: float | None, sign: str = "") -> str:
    return ABSENT if value is None else _signed(f"{value:{sign}z,.2f}")


def ratio(value: float | None, decimals: int = 2) -> str:
    if value is None:
        return ABSENT
    return ">999" if value > 999 else _signed(f"{value:z.{decimals * (value < 100)}f}")


def interval(lower: float | None, upper: float | None) -> str:
    if lower is None:
        return "" if upper is None else f"up to {ratio(upper)}"
    return f"{ratio(lower)}–{ratio(upper)}"


def percent(value: float | None, decimals: int = 1, sign: str = "") -> str:
    return ABSENT if value is None else _signed(f"{value:{sign}z,.{decimals}%}")


def p_value(value: float | None) -> str:
    return ABSENT if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def spoken(key: str) -> str:
    """One of our own names, such as pure_premium, as words."""
    return key.replace("_", " ")


def sentence(text: str) -> str:
    """With a capital first letter, and the others as they are."""
    return text[:1].upper() + text[1:]


def day(when: date) -> str:
    return f"{when.day} {when:%B %Y}"


def counted(count: float, one: str, many: str | None = None) -> str:
    return f"{whole(count)} {one if round(count) == 1 else many or one + 's'}"


def listed(items: Iterable[str], most: int = 8) -> str:
    names = list(items)
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def shortened(text: str, most: int) -> str:
    """Cut from the middle, as long names often differ only at the end."""
    tail = most // 3
    return text if len(text) <= most else f"{text[: most - tail - 1]}…{text[len(text) - tail :]}"


def _signed(text: str) -> str:
    return text.replace("-", "−")
