"""The few kinds of expression that a price is made of. Each engine and export knows them all."""

from dataclasses import dataclass
from typing import Literal

from insurance_assets.tariff.tables import Curve, Table

# "+" and "*" take any number of arguments, from left to right. "if" takes a condition and two
# values. A comparison with a missing number is false.
Function = Literal[
    "+", "-", "*", "/", "**", "exp", "ln", "sqrt", "min", "max", ">", "if", "missing"
]


@dataclass(frozen=True)
class Name:
    """The result of an earlier step."""

    name: str


@dataclass(frozen=True)
class Number:
    """A risk's value of a numeric factor, which may be missing."""

    factor: str


@dataclass(frozen=True)
class Covered:
    """Whether a risk has a peril's cover."""

    peril: str


@dataclass(frozen=True)
class Lookup:
    """A risk's cell of a table."""

    table: Table


@dataclass(frozen=True)
class Interpolation:
    """A curve's value at an earlier step."""

    at: Name
    curve: Curve


@dataclass(frozen=True)
class Call:
    function: Function
    arguments: tuple["Expression", ...]


Expression = float | Name | Number | Covered | Lookup | Interpolation | Call


def call(function: Function, *arguments: Expression) -> Expression:
    """Apply a function. A sum or product of one thing is that thing."""
    alone = function in ("+", "*") and len(arguments) == 1
    return arguments[0] if alone else Call(function, arguments)
