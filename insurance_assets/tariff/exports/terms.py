"""The few operations that mean the same in every export, and how others are built of them."""

from dataclasses import dataclass
from datetime import date

from insurance_assets.tariff.exports import InexpressibleError
from insurance_assets.tariff.parts import ColumnType


class NoEquivalentError(InexpressibleError):
    """A part of an expression cannot be built of these operations. The message names it."""


@dataclass(frozen=True)
class Term:
    """An operation on terms; or a "column", "factor" or "constant", with its name or its value.

    NULL spreads as it does in SQL. "if" takes its second value when its condition is NULL.
    """

    operation: str
    type: ColumnType
    arguments: tuple["Term", ...] = ()
    value: str | float | bool | date | None = None


NULL = Term("constant", "number")


def may_be_infinite(term: Term) -> bool:
    """Whether the operation has no finite result for some arguments."""
    last = term.arguments[-1].value if term.arguments else None
    if term.operation == "/":
        return not (isinstance(last, float) and last)
    if term.operation == "**":
        return not (isinstance(last, float) and last > 0 and last.is_integer())
    return term.operation in ("ln", "sqrt")


def constant(value: str | float | bool | date) -> Term:
    types: dict[type, ColumnType] = {str: "text", float: "number", bool: "flag", date: "date"}
    return Term("constant", types[type(value)], value=value)


def as_type(term: Term, wanted: ColumnType) -> Term:
    """The term where a value of this type is wanted."""
    if term.type == wanted:
        return term
    if term.operation == "constant" and term.value is None:
        return Term("constant", wanted)
    if term.type == "flag" and wanted in ("number", "text"):
        yes, no = (1.0, 0.0) if wanted == "number" else ("true", "false")
        return choice(term, constant(yes), choice(flag("not", term), constant(no), NULL))
    if (term.type, wanted) == ("number", "flag"):
        return flag("<>", term, constant(0.0))
    raise NoEquivalentError(f"a {term.type} that is used as a {wanted}")


def number(operation: str, *arguments: Term | float) -> Term:
    """An operation on numbers."""
    terms = (constant(a) if isinstance(a, float) else as_type(a, "number") for a in arguments)
    return Term(operation, "number", tuple(terms))


def flag(operation: str, *arguments: Term) -> Term:
    """An operation that is true, false or NULL."""
    return Term(operation, "flag", arguments)


def _alike(*terms: Term) -> tuple[Term, ...]:
    types = [term.type for term in terms if term != NULL] or ["number"]
    return tuple(as_type(term, "number" if "number" in types else types[0]) for term in terms)


def choice(condition: Term, yes: Term, no: Term) -> Term:
    """`yes` where the condition is true, else `no`."""
    yes, no = _alike(yes, no)
    return Term("if", yes.type, (as_type(condition, "flag"), yes, no))


def compare(operation: str, left: Term, right: Term) -> Term:
    """A comparison, of two terms that are first brought to one type."""
    left, right = _alike(left, right)
    if left.type == "flag":
        left, right = as_type(left, "number"), as_type(right, "number")
    if left.type == "text" and operation not in ("=", "<>"):
        raise NoEquivalentError("the order of two texts, which depends on the collation")
    return flag(operation, left, right)


def coalesce(first: Term, second: Term) -> Term:
    """The first, unless it is NULL."""
    return choice(flag("missing", first), second, first)


def rounded(value: Term) -> Term:
    """To the nearest whole number, and from half-way to the even one."""
    up = number("floor", number("+", value, 0.5))
    even = number("*", 2.0, number("floor", number("/", up, 2.0)))
    return choice(compare("=", number("-", up, value), constant(0.5)), even, up)


def truncated(value: Term) -> Term:
    """To a whole number, towards zero."""
    return choice(compare("<", value, constant(0.0)), number("ceil", value), number("floor", value))


def days_from(start: Term, end: Term) -> Term:
    """The days between two dates."""
    return number("-", *(Term("days", "number", (as_type(day, "date"),)) for day in (end, start)))
