"""The elements that a PMML document is made of."""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from xml.etree.ElementTree import Element

from insurance_assets.tariff.exports.terms import Term

# Engines differ on AND and OR with a missing argument. With false, NULL and true as 0, a half and
# 1, they are the least and the greatest, as SQL has them.
UNKNOWN = 0.5

# pypmml keeps only the last piece of a constant that its XML parser splits, as it does at these
# characters, and reads an empty one as missing. An attribute reaches it whole.
_SPLITS = re.compile(r"^$|[]&<>\r\n\U00010000-\U0010ffff]")

_FUNCTIONS = {
    **{"**": "pow", "missing": "isMissing", "||": "concat", "length": "stringLength"},
    **{"=": "equal", "<>": "notEqual", "<": "lessThan", "<=": "lessOrEqual"},
    **{">": "greaterThan", ">=": "greaterOrEqual", "lower": "lowercase", "upper": "uppercase"},
}


def node(tag: str, *children: Element, text: object = None, **attributes: object) -> Element:
    element = Element(tag, {name: str(v) for name, v in attributes.items() if v is not None})
    element.text = None if text is None else str(text)
    element.extend(children)
    return element


def typed(name: str, kind: str) -> dict[str, str]:
    """The attributes that declare a field."""
    optype = "continuous" if kind == "double" else "categorical"
    return {"name": name, "optype": optype, "dataType": kind}


def field(name: str | None) -> Element:
    return node("FieldRef", field=name)


def constant(value: float | str) -> Element:
    if isinstance(value, str) and _SPLITS.search(value):
        return apply("if", apply("=", 0.0, 1.0), "never", defaultValue=value)
    return node("Constant", text=value, dataType="string" if isinstance(value, str) else "double")


def literal(term: Term) -> Element:
    """A constant of the book's SQL. A date is the number yyyymmdd."""
    if term.value is None:
        kind = "string" if term.type == "text" else "double"
        return (
            constant(UNKNOWN)
            if term.type == "flag"
            else node("Constant", dataType=kind, missing="true")
        )
    if isinstance(term.value, date):
        return constant(float(f"{term.value:%Y%m%d}"))
    return constant(term.value if isinstance(term.value, str) else float(term.value))


def apply(function: str, *arguments: Element | float | str, **attributes: object) -> Element:
    parts = (part if isinstance(part, Element) else constant(part) for part in arguments)
    return node("Apply", *parts, function=_FUNCTIONS.get(function, function), **attributes)


def unless_missing(parts: Sequence[Element], value: Element, otherwise: Element | float) -> Element:
    """A value that is worked out only if all its parts are there."""
    for part in parts:
        if part.tag != "Constant" or part.get("missing"):
            value = apply("if", apply("missing", part), otherwise, value)
    return value


def mapping(
    keys: Sequence[Element], rows: Iterable[Sequence[object]], kind: str, **attributes: object
) -> Element:
    """A table, whose rows hold a value of each key and then the result."""
    names = [*(f"key{place + 1}" for place in range(len(keys))), "value"]
    pairs = [
        node("FieldColumnPair", field=key.get("field"), column=name)
        for key, name in zip(keys, names, strict=False)
    ]
    cells = ((node(n, text=cell) for n, cell in zip(names, row, strict=True)) for row in rows)
    table = node("InlineTable", *(node("row", *row) for row in cells))
    return node("MapValues", *pairs, table, outputColumn="value", dataType=kind, **attributes)
