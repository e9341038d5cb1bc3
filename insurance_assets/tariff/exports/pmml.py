"""`tariff.pmml`: PMML 4.4, with each table a derived field and each figure an output."""

import sys
from itertools import product
from xml.etree.ElementTree import Element, ParseError, fromstring, indent, tostring

from insurance_assets.ingest.parsing.words import FLAGS, MISSING
from insurance_assets.tariff.exports import InexpressibleError
from insurance_assets.tariff.exports.elements import (
    UNKNOWN,
    apply,
    constant,
    field,
    literal,
    mapping,
    node,
    typed,
    unless_missing,
)
from insurance_assets.tariff.exports.reduction import cover, differences, parse
from insurance_assets.tariff.exports.spellings import SPACES, WHOLE, spellings
from insurance_assets.tariff.exports.terms import Term, as_type, may_be_infinite
from insurance_assets.tariff.expression import (
    Call,
    Covered,
    Expression,
    Interpolation,
    Lookup,
    Name,
    Number,
)
from insurance_assets.tariff.formula import calculation, make_room
from insurance_assets.tariff.parts import ColumnType, Contents
from insurance_assets.tariff.tables import Axis, Factor, Table

_NAMESPACE = "http://www.dmg.org/PMML-4_4"
# The place of each part in the number yyyymmdd.
_DATE_PARTS = {"year": 1e4, "month": 100.0, "day": 1.0}
_EPOCH = 719469.0  # 1 January 1970, where 1 March of the year 0 is day 1


def to_pmml(tariff: Contents, run: str) -> tuple[bytes, list[str]]:
    """The document, and a note on each way in which it differs from `score`."""
    work = calculation(tariff, percentile=False)
    inputs = {name: name for name in tariff.columns} | make_room(list(tariff.columns), work.figures)
    fields = _Fields(tariff, inputs)
    for name, expression in work.steps.items():
        fields.steps[name] = fields.let(name, fields.expression(expression))
    priced = {
        f: fields.let(f, fields.if_priced(fields.steps[f])).get("field") for f in work.figures
    }
    main = priced.get("premium") or priced[work.figures[0]]

    types = {n: "double" if kind == "number" else "string" for n, kind in tariff.columns.items()}
    declared = [node("DataField", **typed(inputs[name], types[name])) for name in types]
    outputs = [
        node("OutputField", field(source), **typed(name, "double"), feature="transformedValue")
        for name, source in priced.items()
    ]
    model = node(
        "RegressionModel",
        node("MiningSchema", *(node("MiningField", name=name) for name in inputs.values())),
        node("Output", *outputs),
        node("LocalTransformations", *fields.derived),
        node("RegressionTable", node("NumericPredictor", name=main, coefficient=1), intercept=0),
        modelName=tariff.book,
        functionName="regression",
    )
    header = node("Header", description=f"The tariff of {tariff.book}, from run {run}.")
    root = node(
        "PMML", header, node("DataDictionary", *declared), model, xmlns=_NAMESPACE, version="4.4"
    )
    indent(root, " ")
    document = tostring(root, encoding="utf-8", xml_declaration=True)
    try:
        fromstring(document)
    except ParseError:
        raise InexpressibleError("a name or a level has a character that XML cannot hold") from None
    renamed = [
        f"the column {old} is given as {new}, since an output has its name"
        for old, new in inputs.items()
        if old != new
    ]
    return document, [*renamed, *dict.fromkeys(fields.notes), *differences(tariff)]


class _Fields:
    """The derived fields, in order. Each method gives an expression."""

    def __init__(self, tariff: Contents, inputs: dict[str, str]) -> None:
        self.tariff = tariff
        self.derived: list[Element] = []
        self.notes: list[str] = []
        self.steps: dict[str, Element] = {}
        self._faults: list[Element] = []
        self._known: dict[tuple[bytes, str], Element] = {}
        self._columns: dict[str, tuple[Element, ColumnType]] = {
            name: (field(inputs[name]), "number" if kind == "number" else "text")
            for name, kind in tariff.columns.items()
        }
        for name, sql in tariff.derived.items():
            term = parse(sql, tariff.operands[sql])
            if term.type == "date":
                raise InexpressibleError(f"it cannot derive a date, as {name} is")
            as_number = name in tariff.factors and tariff.factors[name].kind == "number"
            if term.type == "flag":
                term = as_type(term, "number" if as_number else "text")
            kind = "double" if term.type == "number" else "string"
            self._columns[name] = self.let(name, self._term(term), kind), term.type
        self._factors = {name: self._factor(name, f) for name, f in tariff.factors.items()}

    def let(self, words: str, expression: Element, kind: str = "double") -> Element:
        if (found := (tostring(expression), kind)) not in self._known:
            name = f"_{len(self.derived) + 1} {words}"
            self.derived.append(node("DerivedField", expression, **typed(name, kind)))
            self._known[found] = field(name)
        return self._known[found]

    def if_priced(self, value: Element) -> Element:
        faults = [apply("if", fault, 1.0, 0.0, mapMissingTo=0) for fault in self._faults]
        return apply("if", apply("=", self.let("faults", apply("sum", 0.0, *faults)), 0.0), value)

    def expression(self, expression: Expression) -> Element:
        match expression:
            case Call("+" | "*" as function, arguments):
                return apply(
                    "sum" if function == "+" else "product", *map(self.expression, arguments)
                )
            case Call(">", (Number() as number, float() as least)):
                value = self.expression(number)
                return apply(">", apply("if", apply("missing", value), least, value), least)
            case Call(function, arguments):
                return apply(function, *map(self.expression, arguments))
            case Lookup(table):
                return self.let(table.name, self._look_up(table))
            case Name(name):
                return self.steps[name]
            case Number(factor):
                return self._factors[factor]
            case Covered(name):
                return apply(
                    "=", self.let(f"has {name}", self._term(cover(self.tariff, name))), 1.0
                )
            case Interpolation(at, curve):
                knots = zip(curve.knots, curve.values, strict=True)
                norms = (node("LinearNorm", orig=knot, norm=value) for knot, value in knots)
                source = self.steps[at.name].get("field")
                return node("NormContinuous", *norms, field=source, outliers="asExtremeValues")
        return constant(expression)

    def _term(self, term: Term) -> Element:
        """A date is the number yyyymmdd, and a flag is 0, a half or 1."""
        if term.operation == "column":
            return self._column(str(term.value), term.type)
        if term.operation == "factor":
            name, unknown = str(term.value), literal(Term("constant", term.type))
            coded, value = self._factors[name], self._column(name, term.type)
            if self.tariff.factors[name].kind == "label":
                value = apply("if", apply("=", coded, MISSING), unknown, value)
            return unless_missing([coded], value, unknown)
        if term.operation == "constant":
            return literal(term)
        parts = [self._term(argument) for argument in term.arguments]
        match term.operation:
            case "and" | "or":
                return apply("min" if term.operation == "and" else "max", parts[0], *parts)
            case "not":
                return apply("-", 1.0, parts[0])
            case "if":
                return apply("if", apply("=", parts[0], 1.0), *parts[1:])
            case "missing" if term.arguments[0].type == "flag":
                return apply("if", apply("=", parts[0], UNKNOWN), 1.0, 0.0)
            case "missing":
                return apply("if", apply("missing", parts[0]), 1.0, 0.0)
            case "year" | "month" | "day":
                leading = apply("floor", apply("/", parts[0], _DATE_PARTS[term.operation]))
                return leading if term.operation == "year" else apply("modulo", leading, 100.0)
            case "days":
                return self._days(term.arguments[0])
        parts = [self._named(*pair) for pair in zip(parts, term.arguments, strict=True)]
        result = apply(term.operation, *parts)
        if term.operation == "substring":  # PMML's own fails on a text that ends too soon
            start, length = (int(float(str(part.value))) for part in term.arguments[1:])
            pattern = rf"^[\s\S]{{0,{start - 1}}}([\s\S]{{0,{length}}})[\s\S]*$"
            result = apply("replace", parts[0], pattern, "$1")
        if may_be_infinite(term):
            result.set("invalidValueTreatment", "asMissing")
            result = self._named(result, term)
            result = apply("if", apply("<=", apply("abs", result), sys.float_info.max), result)
        result = apply("if", result, 1.0, 0.0) if term.type == "flag" else result
        return unless_missing(parts, result, literal(Term("constant", term.type)))

    def _named(self, value: Element, term: Term) -> Element:
        kind = "string" if term.type == "text" else "double"
        return self.let(term.operation, value, kind) if value.tag == "Apply" else value

    def _days(self, day: Term) -> Element:
        """Since 1970, counting years from March so that a leap day ends one."""
        year, month, of_month = (self._term(Term(p, "number", (day,))) for p in _DATE_PARTS)
        months = self.let("months", apply("+", apply("*", year, 12.0), apply("-", month, 3.0)))
        years = self.let("years", apply("floor", apply("/", months, 12.0)))
        # From March, months repeat their lengths every five, which have 153 days.
        in_year = apply("+", apply("*", apply("modulo", months, 12.0), 153.0), 2.0)
        days = apply("+", apply("*", years, 365.0), apply("floor", apply("/", in_year, 5.0)))
        for sign, period in (("+", 4.0), ("-", 100.0), ("+", 400.0)):
            days = apply(sign, days, apply("floor", apply("/", years, period)))
        return apply("-", apply("+", days, of_month), _EPOCH)

    def _column(self, name: str, wanted: ColumnType) -> Element:
        value, kind = self._columns[name]
        if kind == wanted == "number":
            return value
        text = value if kind == "text" else self.let(name, value, "string")
        text = apply("trimBlanks", apply("replace", text, SPACES, " "))
        text = apply("if", apply("isNotMissing", value), apply("replace", text, WHOLE, "$1"))
        text = self.let(name, text, "string")
        text = self.let(
            name, apply("if", apply("isNotIn", text, *self.tariff.blanks), text), "string"
        )
        if wanted == "text":
            return text
        if wanted == "flag":
            yes = apply("isIn", apply("lower", text), *(word for word in FLAGS if FLAGS[word]))
            return self.let(name, unless_missing([text], apply("if", yes, 1.0, 0.0), UNKNOWN))
        if wanted == "date":
            digits = apply("replace", text, r"^(\d{4})-(\d\d)-(\d\d).*", "$1$2$3")
            text = self.let(name, apply("if", apply("isNotMissing", text), digits), "string")
        return self.let(name, text)

    def _factor(self, name: str, factor: Factor) -> Element:
        """A label's level, which is missing if it has none; or a number, missing if unknown."""
        if factor.kind == "label":
            text = self._column(name, "text")
            lower = self.let(
                name, apply("if", apply("isNotMissing", text), apply("lower", text)), "string"
            )
            rows = [row for row in spellings(factor, self.tariff.blanks).items() if row[1]]
            blank = {"mapMissingTo": MISSING} if factor.missing_place is not None else {}
            value = self.let(name, mapping([lower], rows, "string", **blank), "string")
        else:
            value = self._column(name, "number")
            real = [apply("<>", value, number) for number in factor.missing_numbers]
            if factor.range:
                real += [apply(">=", value, factor.range[0]), apply("<=", value, factor.range[1])]
            for test in real:
                value = apply("if", test, value)
            value = self.let(name, value)
        if factor.needs_a_match:
            self._faults.append(apply("missing", value))
        if factor.positive:
            self._faults.append(apply("<=", value, 0.0))
        return value

    def _look_up(self, table: Table) -> Element:
        keys, sides = zip(*map(self._side, table.axes), strict=True)
        rows = []
        for cell in product(*sides):
            place = cell[0][1] * len(table.axes[1].labels) + cell[1][1] if cell[1:] else cell[0][1]
            rows.append((*(name for name, _ in cell), table.values[place]))
        found = mapping(keys, rows, "double")
        if (rule := table.new_levels) is None:
            return found
        if rule.coordinates:
            self.notes.append(
                f"a new level of {table.name} takes the mean, not its neighbours' value"
            )
        otherwise = constant(rule.mean)
        for choice in (*([self._look_up(rule.parent)] if rule.parent else []), found):
            value = self.let(table.name, choice)
            otherwise = apply("if", apply("missing", value), otherwise, value)
        return otherwise

    def _side(self, axis: Axis) -> tuple[Element, list[tuple[str, int]]]:
        """The field that an axis is looked up by, and the position of each of its values."""
        value, factor = self._factors[axis.factor], self.tariff.factors[axis.factor]
        if axis.edges is None:
            return value, list(
                zip(factor.levels, axis.places or range(len(factor.levels)), strict=True)
            )
        bins = []
        for label, low, high in zip(
            axis.labels, (None, *axis.edges), (*axis.edges, None), strict=False
        ):
            interval = node("Interval", closure="closedOpen", leftMargin=low, rightMargin=high)
            bins.append(node("DiscretizeBin", interval, binValue=label))
        band = node(
            "Discretize",
            *(bins if axis.edges else []),
            field=value.get("field"),
            dataType="string",
            defaultValue=axis.labels[0],
            mapMissingTo=axis.labels[-1],
        )
        return self.let(f"{axis.factor} band", band, "string"), [
            (n, i) for i, n in enumerate(axis.labels)
        ]
