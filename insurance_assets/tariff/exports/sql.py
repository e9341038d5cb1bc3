"""`tariff.sql`: one SELECT, in the SQL that DuckDB and PostgreSQL share."""

import re
from collections.abc import Iterable, Sequence

from insurance_assets.ingest.parsing.words import FLAGS, MISSING
from insurance_assets.ingest.sheet import column_key
from insurance_assets.tariff.exports import InexpressibleError
from insurance_assets.tariff.exports.reduction import cover, differences, parse
from insurance_assets.tariff.exports.spellings import SPACES, WHOLE, spellings
from insurance_assets.tariff.exports.terms import Term
from insurance_assets.tariff.expression import (
    Call,
    Covered,
    Expression,
    Interpolation,
    Lookup,
    Name,
    Number,
)
from insurance_assets.tariff.formula import PERCENTILE, calculation, make_room
from insurance_assets.tariff.parts import ColumnType, Contents
from insurance_assets.tariff.tables import Axis, Factor, NewLevels, Table

_TYPES = {"number": "DOUBLE PRECISION", "text": "VARCHAR", "date": "DATE", "flag": "BOOLEAN"}
_INFIX = {"+", "-", "*", "=", "<>", "<", "<=", ">", ">=", "and", "or", "||"}
# Where polars gives NaN or infinity, a database would stop the whole query: these give NULL.
_FORMS = {
    "/": "({0} / NULLIF({1}, 0))",
    "ln": "ln(NULLIF(GREATEST({0}, 0), 0))",
    "sqrt": "sqrt(CASE WHEN {0} >= 0 THEN {0} END)",
    "**": "power({0}, {1})",
    "min": "LEAST({0}, {1})",
    "max": "GREATEST({0}, {1})",
    "if": "CASE WHEN {0} THEN {1} ELSE {2} END",
    "missing": "({0} IS NULL)",
    "not": "(NOT {0})",
    "matches": "({0} ~ {1})",
    "substring": "substr({0}, CAST({1} AS INTEGER), CAST({2} AS INTEGER))",
    "length": "CAST(length({0}) AS DOUBLE PRECISION)",
    "days": "CAST({0} - DATE '1970-01-01' AS DOUBLE PRECISION)",
    **{p: f"CAST(EXTRACT({p} FROM {{0}}) AS DOUBLE PRECISION)" for p in ("year", "month", "day")},
}
_WORKING = re.compile(r'"_\d+_[a-z0-9_]*"')


def to_sql(tariff: Contents, run: str) -> tuple[bytes, list[str]]:
    """The query that prices `risks`, and a note on each way in which it differs from `score`."""
    query, work = _Query(tariff), calculation(tariff, percentile=False)
    for name, expression in work.steps.items():
        query.steps[name] = query.let(name, query.expression(expression))
    header = list(dict.fromkeys([*tariff.header, *map(query.header_of, tariff.columns)]))
    renamed = make_room(header, [*work.figures, *[PERCENTILE] * bool(tariff.percentile), "run"])
    shown = [_name(c) + (f" AS {_name(renamed[c])}" if c in renamed else "") for c in header]
    priced = query.let("priced", " AND ".join(query.conditions) or "TRUE")
    shown += [f"CASE WHEN {priced} THEN {query.steps[f]} END AS {_name(f)}" for f in work.figures]
    source = "risks"
    for depth, layer in enumerate(query.layers, 1):
        # Without OFFSET, PostgreSQL would copy each expression into every place that uses it.
        source = f"(\n{_select(['*', *layer], source)}\nOFFSET 0) AS step_{depth}"
    text = (
        f"-- The tariff of {tariff.book}, from run {run}. Prices are for a year of cover,\n"
        f"-- and are NULL for a risk with a level that the tariff does not have.\n"
        f"{_select(shown, source)}\n"
    )
    if "\0" in text:
        raise InexpressibleError("a name or a level has a NUL character")
    return text.encode(), differences(tariff)


class _Query:
    """Working columns, each in the first layer of subqueries that has all that it uses."""

    def __init__(self, tariff: Contents) -> None:
        self.tariff = tariff
        self.layers: list[list[str]] = []
        self.conditions: list[str] = []
        self.steps: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self._depths: dict[str, int] = {}
        self._derived: dict[str, tuple[str, ColumnType]] = {}
        for name, sql in tariff.derived.items():
            term = parse(sql, tariff.operands[sql])
            self._derived[name] = self.let(name, self._term(term)), term.type
        self._factors = {name: self._factor(name, f) for name, f in tariff.factors.items()}

    def let(self, words: str, sql: str) -> str:
        if sql in self._depths:
            return sql
        if sql not in self._names:
            # PostgreSQL cuts a name at 63 bytes.
            name = f'"_{len(self._names) + 1}_{re.sub("[^a-z0-9]+", "_", words.lower())[:40]}"'
            depth = max((self._depths.get(n, -1) for n in _WORKING.findall(sql)), default=-1) + 1
            self.layers += [[]] * (depth == len(self.layers))
            self.layers[depth].append(f"{sql} AS {name}")
            self._names[sql], self._depths[name] = name, depth
        return self._names[sql]

    def header_of(self, column: str) -> str:
        alike = (name for name in self.tariff.header if column_key(name) == column_key(column))
        return column if column in self.tariff.header else next(alike, column)

    def expression(self, expression: Expression) -> str:
        match expression:
            case Call(function, arguments):
                return _apply(function, [self.expression(argument) for argument in arguments])
            case Lookup(table):
                return self.let(table.name, self._look_up(table))
            case Name(name):
                return self.steps[name]
            case Number(factor):
                return self._factors[factor]
            case Covered(name):
                return self.let(f"has {name}", self._term(cover(self.tariff, name)))
            case Interpolation():
                return self._interpolate(expression)
        return _number(expression)

    def _term(self, term: Term) -> str:
        if term.operation == "column":
            return self._column(str(term.value), term.type)
        if term.operation == "factor":
            name = str(term.value)
            known = f"CAST({self._factors[name]} AS VARCHAR) <> {_text(MISSING)}"
            return f"CASE WHEN {known} THEN {self._column(name, term.type)} END"
        if term.operation == "constant":
            literal = "NULL" if term.value is None else _text(str(term.value))
            return f"CAST({literal} AS {_TYPES[term.type]})"
        parts = [self._term(argument) for argument in term.arguments]
        if term.operation == "**":
            base, power = (self.let("power", part) for part in parts)
            exists = f"{base} > 0 OR {base} = 0 AND {power} >= 0"
            exists += f" OR {base} < 0 AND {power} = floor({power})"
            return f"CASE WHEN {exists} THEN power({base}, {power}) END"
        return _apply(term.operation, parts)

    def _column(self, name: str, wanted: ColumnType, unknown: Sequence[str] = ()) -> str:
        """A column of any type, as one type, and NULL where it is blank."""
        raw, kind = self._derived.get(name, (_name(self.header_of(name)), None))
        if (kind, wanted) == ("flag", "number"):
            return f"CAST(CAST({raw} AS INTEGER) AS DOUBLE PRECISION)"
        spaced = f"trim(regexp_replace(CAST({raw} AS VARCHAR), '{SPACES}', ' ', 'g'))"
        text = self.let(f"{name} text", f"regexp_replace({spaced}, '{WHOLE}', '\\1')")
        blanks = [*self.tariff.blanks, *unknown, *("NaN", "nan") * (wanted == "number")]
        value = f"CAST({text} AS {_TYPES[wanted]})"
        if wanted == "flag":
            value = f"lower({text}) IN ({_texts(word for word in FLAGS if FLAGS[word])})"
        return self.let(name, f"CASE WHEN {text} NOT IN ({_texts(blanks)}) THEN {value} END")

    def _factor(self, name: str, factor: Factor) -> str:
        """A label's level, which is NULL if it has none; or a number, NULL if it is unknown."""
        if factor.kind == "label":
            text, known = self._column(name, "text"), spellings(factor, self.tariff.blanks)
            pairs = [(_text(spelling), _text(level)) for spelling, level in known.items() if level]
            value = _case(f"lower({text})", pairs, "CAST(NULL AS VARCHAR)")
            if factor.missing_place is not None:
                value = f"CASE WHEN {text} IS NULL THEN {_text(MISSING)} ELSE {value} END"
        else:
            value = self._column(name, "number", factor.missing)
            real = [f"{value} <> {_number(number)}" for number in factor.missing_numbers]
            if factor.range:
                real.append(f"{value} BETWEEN {' AND '.join(map(_number, factor.range))}")
            value = f"CASE WHEN {' AND '.join(real)} THEN {value} END" if real else value
        value = self.let(name, value)
        if factor.needs_a_match:
            self.conditions.append(f"{value} IS NOT NULL")
        if factor.positive:
            self.conditions.append(f"COALESCE({value} > 0, TRUE)")
        return value

    def _look_up(self, table: Table) -> str:
        values, otherwise = [_number(value) for value in table.values], "NULL"
        if table.new_levels:
            otherwise = self._for_new_levels(table.new_levels)
        for axis in reversed(table.axes):
            size = len(axis.labels)
            rows = (values[start : start + size] for start in range(0, len(values), size))
            values = [self._along(axis, row, otherwise) for row in rows]
        return f"CAST({values[0]} AS DOUBLE PRECISION)"

    def _along(self, axis: Axis, values: list[str], otherwise: str) -> str:
        value = self._factors[axis.factor]
        if axis.edges is None:
            levels = self.tariff.factors[axis.factor].levels
            placed = [values[place] for place in axis.places or range(len(levels))]
            return _case(value, zip(map(_text, levels), placed, strict=True), otherwise)
        below = [f"{value} < {_number(edge)}" for edge in axis.edges]
        bands = [(f"{value} IS NULL", values[-1]), *zip(below, values, strict=False)]
        return _case("", bands, values[len(below)])

    def _for_new_levels(self, rule: NewLevels) -> str:
        choices = [self._look_up(rule.parent)] if rule.parent else []
        if rule.coordinates:
            x, y = (self._factors[name] for name in rule.coordinates)
            rows = ",\n".join(
                f"  ({place}, {_number(site.x)}, {_number(site.y)}, {_number(site.value)})"
                for place, site in enumerate(rule.sites)
            )
            choices.append(
                f"(SELECT exp(avg(ln(CAST(_value AS DOUBLE PRECISION)))) FROM (SELECT _value FROM "
                f"(VALUES\n{rows}\n) AS sites (_place, _x, _y, _value)\n"
                f"WHERE {x} + {y} IS NOT NULL "
                f"ORDER BY (_x - {x}) * (_x - {x}) + (_y - {y}) * (_y - {y}), _place "
                f"LIMIT {rule.neighbours}) AS nearest)"
            )
        return f"COALESCE({', '.join([*choices, _number(rule.mean)])})"

    def _interpolate(self, along: Interpolation) -> str:
        curve, last = along.curve, len(along.curve.values) - 1
        steps = f"({self.steps[along.at.name]} - {_number(curve.start)}) / {_number(curve.step)}"
        place = self.let("place", f"LEAST(GREATEST({steps}, 0), {last})")
        below = self.let("below", f"CAST(LEAST(floor({place}), {last - 1}) AS INTEGER)")
        listed = ", ".join(map(_number, curve.values))
        values = f"(CAST(ARRAY[{listed}] AS DOUBLE PRECISION[]))"
        low, high = (self.let("knot", f"{values}[{below} + {n}]") for n in (1, 2))
        return f"({low} + ({place} - {below}) * ({high} - {low}))"


def _apply(operation: str, arguments: list[str]) -> str:
    if operation in _INFIX:
        return f"({f' {operation.upper()} '.join(arguments)})"
    return _FORMS.get(operation, f"{operation}({{0}})").format(*arguments)


def _case(subject: str, branches: Iterable[tuple[str, str]], otherwise: str) -> str:
    lines = "".join(f"\n    WHEN {test} THEN {value}" for test, value in branches)
    return f"CASE {subject}{lines}\n    ELSE {otherwise} END" if lines else otherwise


def _select(columns: list[str], source: str) -> str:
    return "SELECT\n  " + ",\n  ".join(columns) + f"\nFROM {source}"


def _name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _texts(texts: Iterable[str]) -> str:
    return ", ".join(map(_text, dict.fromkeys(texts)))


def _number(number: float) -> str:
    """With an exponent, DuckDB reads a double and not a decimal of limited width."""
    text = repr(float(number))
    text = text if "e" in text else f"{text}e0"
    return f"({text})" if number < 0 else text
