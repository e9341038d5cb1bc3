"""A book's SQL, reduced to a few operations that mean the same in every export.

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
from insurance_assets.tariff.parts import ColumnType, Contents


@dataclass(frozen=True)
class Term:
    """An operation on terms; or a "column", "factor" or "constant", with its name or its value.

    NULL spreads as it does in SQL. "if" takes its second value when its condition is NULL.
    """

    operation: str
    type: ColumnType
    arguments: tuple["Term", ...] = ()
    value: str | float | bool | date | None = None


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
_NULL = Term("constant", "number")


def parse(sql: str, operands: Mapping[str, ColumnType]) -> Term:
    """Reduce an expression whose columns have these types."""
    try:
        return _Reducer(operands).whole(sqlglot.parse_one(sql, read="postgres"))
    except sqlglot.errors.SqlglotError:
        raise InexpressibleError(f"{sql!r} is not standard SQL") from None
    except _UnknownError as error:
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


def _as_factors(term: Term, marked: Collection[str]) -> Term:
    if term.operation == "column" and term.value in marked:
        return replace(term, operation="factor")
    return replace(term, arguments=tuple(_as_factors(part, marked) for part in term.arguments))


def cover(tariff: Contents, peril: str) -> Term:
    """A peril's condition, in which a factor's codes for unknown are missing."""
    sql = next(own.covered or "" for own in tariff.perils if own.name == peril)
    coded = [name for name, factor in tariff.factors.items() if factor.missing or factor.range]
    return _as_factors(as_type(parse(sql, tariff.operands[sql]), "flag"), coded)


def as_type(term: Term, wanted: ColumnType) -> Term:
    """The term where a value of this type is wanted."""
    if term.type == wanted:
        return term
    if term.operation == "constant" and term.value is None:
        return Term("constant", wanted)
    if term.type == "flag" and wanted in ("number", "text"):
        yes, no = (1.0, 0.0) if wanted == "number" else ("true", "false")
        return _if(term, constant(yes), _if(_flag("not", term), constant(no), _NULL))
    if (term.type, wanted) == ("number", "flag"):
        return _flag("<>", term, constant(0.0))
    raise _UnknownError(f"a {term.type} that is used as a {wanted}")


class _UnknownError(InexpressibleError):
    pass


def _number(operation: str, *arguments: Term | float) -> Term:
    terms = (constant(a) if isinstance(a, float) else as_type(a, "number") for a in arguments)
    return Term(operation, "number", tuple(terms))


def _flag(operation: str, *arguments: Term) -> Term:
    return Term(operation, "flag", arguments)


def _alike(*terms: Term) -> tuple[Term, ...]:
    types = [term.type for term in terms if term != _NULL] or ["number"]
    return tuple(as_type(term, "number" if "number" in types else types[0]) for term in terms)


def _if(condition: Term, yes: Term, no: Term) -> Term:
    yes, no = _alike(yes, no)
    return Term("if", yes.type, (as_type(condition, "flag"), yes, no))


def _compare(operation: str, left: Term, right: Term) -> Term:
    left, right = _alike(left, right)
    if left.type == "flag":
        left, right = as_type(left, "number"), as_type(right, "number")
    if left.type == "text" and operation not in ("=", "<>"):
        raise _UnknownError("the order of two texts, which depends on the collation")
    return _flag(operation, left, right)


def _coalesce(first: Term, second: Term) -> Term:
    return _if(_flag("missing", first), second, first)


def _rounded(value: Term) -> Term:
    """To the nearest whole number, and from half-way to the even one."""
    up = _number("floor", _number("+", value, 0.5))
    even = _number("*", 2.0, _number("floor", _number("/", up, 2.0)))
    return _if(_compare("=", _number("-", up, value), constant(0.5)), even, up)


def _truncated(value: Term) -> Term:
    return _if(_compare("<", value, constant(0.0)), _number("ceil", value), _number("floor", value))


def _days_from(start: Term, end: Term) -> Term:
    return _number("-", *(Term("days", "number", (as_type(day, "date"),)) for day in (end, start)))


@dataclass(frozen=True)
class _Reducer:
    operands: Mapping[str, ColumnType]

    def whole(self, node: exp.Expr) -> Term:
        """A difference of dates is a duration, which becomes whole days only at the very end."""
        node = node.unnest()
        span = node.this.unnest() if isinstance(node, exp.Div) else node
        if not (isinstance(span, exp.Sub) and self.term(span.this).type == "date"):
            return self.term(node)
        days = _days_from(*reversed(self._both(span)))
        return days if span is node else _truncated(_number("/", days, self.term(node.expression)))

    def term(self, node: exp.Expr) -> Term:
        reduced = self._plain(node) or self._logic(node) or self._numeric(node) or self._text(node)
        if reduced is None:
            raise _UnknownError(node.sql(dialect="postgres"))
        return _flag("not", reduced) if node.args.get("negate") else reduced

    def _plain(self, node: exp.Expr) -> Term | None:
        if type(node) in _ARITHMETIC:
            return _number(_ARITHMETIC[type(node)], *self._both(node))
        if type(node) in _COMPARISONS:
            return _compare(_COMPARISONS[type(node)], *self._both(node))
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
                return _NULL
        return None

    def _logic(self, node: exp.Expr) -> Term | None:
        match node:
            case exp.And() | exp.Or():
                return _flag(node.key, *(as_type(side, "flag") for side in self._both(node)))
            case exp.Is(expression=exp.Null()):
                return _flag("missing", self.term(node.this))
            case exp.Is(expression=exp.Boolean()):
                return _if(_compare("=", *self._both(node)), constant(True), constant(False))
            case exp.In() if node.expressions:
                value = self.term(node.this)
                return _flag("or", *(_compare("=", value, self.term(e)) for e in node.expressions))
            case exp.Between() if not node.args.get("symmetric"):
                value, low, high = (self.term(node.args[part]) for part in ("this", "low", "high"))
                return _flag("and", _compare(">=", value, low), _compare("<=", value, high))
            case exp.Case():
                result = self.term(node.args.get("default") or exp.Null())
                for branch in reversed(node.args["ifs"]):
                    test = self.term(branch.this)
                    test = _compare("=", self.term(node.this), test) if node.this else test
                    result = _if(test, self.term(branch.args["true"]), result)
                return result
            case exp.If():
                return _if(*(self.term(node.args[part]) for part in ("this", "true", "false")))
            case exp.Coalesce():
                return reduce(_coalesce, map(self.term, [node.this, *node.expressions]))
            case exp.Nullif():
                value, other = self._both(node)
                return _if(_compare("=", value, other), _NULL, value)
            case exp.Least() | exp.Greatest():
                beats = "<" if isinstance(node, exp.Least) else ">"
                return reduce(
                    lambda a, b: _if(_compare(beats, b, a), b, _coalesce(a, b)),
                    map(self.term, [node.this, *node.expressions]),
                )
        return None

    def _numeric(self, node: exp.Expr) -> Term | None:
        match node:
            case exp.Neg():
                return _number("-", 0.0, self.term(node.this))
            case exp.Mod():
                value, divisor = self._both(node)
                whole = _truncated(_number("/", value, divisor))
                return _number("-", value, _number("*", divisor, whole))
            case exp.Round() if (digits := node.args.get("decimals")) is None or digits.is_int:
                scale = 10.0 ** int(digits.name if digits else 0)
                return _number("/", _rounded(_number("*", self.term(node.this), scale)), scale)
            case exp.Extract() if (part := node.name.lower()) in ("year", "month", "day"):
                return Term(part, "number", (as_type(self.term(node.expression), "date"),))
            case exp.DateDiff() if node.name.lower() == "day":
                # The parser takes the last argument for a unit, and puts it in capitals.
                end = exp.column(self._named(node.text("unit")))
                return _days_from(self.term(node.expression), self.term(end))
            case exp.Cast():
                return self._cast(self.term(node.this), node.to)
        return None

    def _cast(self, value: Term, to: exp.DataType) -> Term | None:
        if to.is_type("date") and isinstance(value.value, str) and value.operation == "constant":
            return constant(date.fromisoformat(value.value))
        if to.is_type(*exp.DataType.INTEGER_TYPES):
            if value.type == "date":
                return Term("days", "number", (value,))
            return _truncated(value)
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
                parts = (_coalesce(text(part), constant("")) for part in node.expressions)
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
                return None if "\\" in pattern else _flag("matches", value, constant(regular))
        return None

    def _both(self, node: exp.Expr) -> tuple[Term, Term]:
        return self.term(node.this), self.term(node.expression)

    def _named(self, shouted: str) -> str:
        return next((name for name in self.operands if name.upper() == shouted.upper()), shouted)
