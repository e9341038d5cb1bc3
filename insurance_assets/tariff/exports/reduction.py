"""A book's SQL, reduced to the operations of `terms`.

The book's SQL is polars', and databases differ from it in dividing integers, rounding, casting
and remainders. So none of it is passed through as written.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce

import sqlglot
from sqlglot import exp

from insurance_assets.tariff.exports import InexpressibleError
from insurance_assets.tariff.exports.terms import (
    NULL,
    NoEquivalentError,
    Term,
    as_type,
    choice,
    coalesce,
    compare,
    constant,
    days_from,
    flag,
    may_be_infinite,
    number,
    rounded,
    truncated,
)
from insurance_assets.tariff.parts import ColumnType, Contents

_ARITHMETIC: dict[type, str] = {
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.Pow: "**",
}
_COMPARISONS: dict[type, str] = {
    exp.EQ: "=",
    exp.NEQ: "<>",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
}
# The operation, the type that it takes and the type that it gives.
_OF_ONE: dict[type, tuple[str, ColumnType, ColumnType]] = {
    **{
        f: (f.key, "number", "number")
        for f in (exp.Abs, exp.Floor, exp.Ceil, exp.Ln, exp.Exp, exp.Sqrt)
    },
    **{f: (f.key, "date", "number") for f in (exp.Year, exp.Month, exp.Day)},
    **{f: (f.key, "text", "text") for f in (exp.Lower, exp.Upper)},
    exp.Length: ("length", "text", "number"),
    exp.Not: ("not", "flag", "flag"),
}


def parse(sql: str, operands: Mapping[str, ColumnType]) -> Term:
    """Reduce an expression whose columns have these types."""
    try:
        return _Reducer(operands).whole(sqlglot.parse_one(sql, read="postgres"))
    except sqlglot.errors.SqlglotError:
        raise InexpressibleError(f"{sql!r} is not standard SQL") from None
    except NoEquivalentError as error:
        raise InexpressibleError(f"it has no exact equivalent of {error}, in {sql!r}") from None


def differences(tariff: Contents) -> list[str]:
    """A note on each expression that may test an infinity, for which an export has only NULL."""
    return [
        f"where {sql!r} divides by zero, or takes a root or log that does not exist, that part "
        "counts as missing, while `score` takes it as infinite"
        for sql, operands in tariff.operands.items()
        if _tests_an_infinity(parse(sql, operands))
    ]


def _tests_an_infinity(term: Term, *, tested: bool = False) -> bool:
    if tested and may_be_infinite(term):
        return True
    tested = tested or term.type == "flag"
    return any(_tests_an_infinity(part, tested=tested) for part in term.arguments)


def _as_factors(term: Term, marked: Collection[str]) -> Term:
    if term.operation == "column" and term.value in marked:
        return replace(term, operation="factor")
    return replace(term, arguments=tuple(_as_factors(part, marked) for part in term.arguments))


def cover(tariff: Contents, peril: str) -> Term:
    """A peril's condition, in which a factor's codes for unknown are missing."""
    sql = tariff.conditions[peril]
    coded = [name for name, factor in tariff.factors.items() if factor.has_unknown_codes]
    return _as_factors(as_type(parse(sql, tariff.operands[sql]), "flag"), coded)


@dataclass(frozen=True)
class _Reducer:
    operands: Mapping[str, ColumnType]

    def whole(self, node: exp.Expr) -> Term:
        """A difference of dates is a duration, which becomes whole days only at the very end."""
        node = node.unnest()
        span = node.this.unnest() if isinstance(node, exp.Div) else node
        if not (isinstance(span, exp.Sub) and self.term(span.this).type == "date"):
            return self.term(node)
        days = days_from(*reversed(self._both(span)))
        return days if span is node else truncated(number("/", days, self.term(node.expression)))

    def term(self, node: exp.Expr) -> Term:
        reduced = self._plain(node) or self._logic(node) or self._numeric(node) or self._text(node)
        if reduced is None:
            raise NoEquivalentError(node.sql(dialect="postgres"))
        return flag("not", reduced) if node.args.get("negate") else reduced

    def _plain(self, node: exp.Expr) -> Term | None:
        if type(node) in _ARITHMETIC:
            return number(_ARITHMETIC[type(node)], *self._both(node))
        if type(node) in _COMPARISONS:
            return compare(_COMPARISONS[type(node)], *self._both(node))
        if type(node) in _OF_ONE and len(list(node.iter_expressions())) == 1:
            operation, takes, gives = _OF_ONE[type(node)]
            return Term(operation, gives, (as_type(self.term(node.this), takes),))
        match node:
            case exp.Paren():
                return self.term(node.this)
            case exp.Column() if node.name in self.operands:
                return Term("column", self.operands[node.name], value=node.name)
            case exp.Literal():
                return constant(node.this if node.is_string else float(node.this))
            case exp.Boolean():
                return constant(bool(node.this))
            case exp.Null():
                return NULL
        return None

    def _logic(self, node: exp.Expr) -> Term | None:
        match node:
            case exp.And() | exp.Or():
                return flag(node.key, *(as_type(side, "flag") for side in self._both(node)))
            case exp.Is(expression=exp.Null()):
                return flag("missing", self.term(node.this))
            case exp.Is(expression=exp.Boolean()):
                return choice(compare("=", *self._both(node)), constant(True), constant(False))
            case exp.In() if node.expressions:
                value = self.term(node.this)
                return flag("or", *(compare("=", value, self.term(e)) for e in node.expressions))
            case exp.Between() if not node.args.get("symmetric"):
                value, low, high = (self.term(node.args[part]) for part in ("this", "low", "high"))
                return flag("and", compare(">=", value, low), compare("<=", value, high))
            case exp.Case():
                result = self.term(node.args.get("default") or exp.Null())
                for branch in reversed(node.args["ifs"]):
                    test = self.term(branch.this)
                    test = compare("=", self.term(node.this), test) if node.this else test
                    result = choice(test, self.term(branch.args["true"]), result)
                return result
            case exp.If():
                return choice(*(self.term(node.args[part]) for part in ("this", "true", "false")))
            case exp.Coalesce():
                return reduce(coalesce, map(self.term, [node.this, *node.expressions]))
            case exp.Nullif():
                value, other = self._both(node)
                return choice(compare("=", value, other), NULL, value)
            case exp.Least() | exp.Greatest():
                beats = "<" if isinstance(node, exp.Least) else ">"
                return reduce(
                    lambda a, b: choice(compare(beats, b, a), b, coalesce(a, b)),
                    map(self.term, [node.this, *node.expressions]),
                )
        return None

    def _numeric(self, node: exp.Expr) -> Term | None:
        match node:
            case exp.Neg():
                return number("-", 0.0, self.term(node.this))
            case exp.Mod():
                value, divisor = self._both(node)
                whole = truncated(number("/", value, divisor))
                return number("-", value, number("*", divisor, whole))
            case exp.Round() if (digits := node.args.get("decimals")) is None or digits.is_int:
                scale = 10.0 ** int(digits.name if digits else 0)
                return number("/", rounded(number("*", self.term(node.this), scale)), scale)
            case exp.Extract() if (part := node.name.lower()) in ("year", "month", "day"):
                return Term(part, "number", (as_type(self.term(node.expression), "date"),))
            case exp.DateDiff() if node.name.lower() == "day":
                # The parser takes the last argument for a unit, and puts it in capitals.
                end = exp.column(self._named(node.text("unit")))
                return days_from(self.term(node.expression), self.term(end))
            case exp.Cast():
                return self._cast(self.term(node.this), node.to)
        return None

    def _cast(self, value: Term, to: exp.DataType) -> Term | None:
        if to.is_type("date") and isinstance(value.value, str) and value.operation == "constant":
            return constant(date.fromisoformat(value.value))
        if to.is_type(*exp.DataType.INTEGER_TYPES):
            if value.type == "date":
                return Term("days", "number", (value,))
            return truncated(value)
        if to.is_type("double"):
            return as_type(value, "number")
        if to.is_type("date") or to.is_type(*exp.DataType.TEXT_TYPES):
            return as_type(value, "date" if to.is_type("date") else "text")
        return None

    def _text(self, node: exp.Expr) -> Term | None:
        def text(part: exp.Expr) -> Term:
            return as_type(self.term(part), "text")

        def substring(start: exp.Expr, length: exp.Expr) -> Term | None:
            if not all(
                isinstance(n, exp.Literal) and n.is_int and n.to_py() for n in (start, length)
            ):
                return None
            return Term("substring", "text", (text(node.this), self.term(start), self.term(length)))

        match node:
            case exp.DPipe():
                return Term("||", "text", (text(node.this), text(node.expression)))
            case exp.Concat():
                parts = (coalesce(text(part), constant("")) for part in node.expressions)
                return Term("||", "text", tuple(parts))
            case exp.Left():
                return substring(exp.Literal.number(1), node.expression)
            case exp.Substring() if node.args.get("length"):
                return substring(node.args["start"], node.args["length"])
            case exp.Like() | exp.ILike() if node.expression.is_string:
                value, pattern = text(node.this), node.expression.name
                if isinstance(node, exp.ILike):
                    value, pattern = Term("lower", "text", (value,)), pattern.lower()
                escaped = re.sub(r"[][\\.^$*+?(){}|]", r"\\\g<0>", pattern)
                regular = f"^{escaped.replace('%', '.*').replace('_', '.')}$"
                return None if "\\" in pattern else flag("matches", value, constant(regular))
        return None

    def _both(self, node: exp.Expr) -> tuple[Term, Term]:
        return self.term(node.this), self.term(node.expression)

    def _named(self, shouted: str) -> str:
        return next((name for name in self.operands if name.upper() == shouted.upper()), shouted)
