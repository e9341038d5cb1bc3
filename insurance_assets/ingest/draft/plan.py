"""A draft as it is built up: the keys guessed so far, and the columns that have no role yet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from insurance_assets.ingest.draft.survey import Column

Test = Callable[[Column], bool]


@dataclass(frozen=True)
class Guess:
    """A key's value and the reason for it. A doubt is a guess that may well be wrong."""

    value: Any
    why: str
    is_doubt: bool = False


class Roles:
    """One source's keys. Each column is handed to at most one role by `seek`."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.all = list(columns)
        self.free = list(columns)
        self.keys: dict[str, Guess] = {}
        self.columns: dict[str, Column] = {}

    def give(self, role: str, column: Column, why: str, *, is_doubt: bool = False) -> None:
        """Name a column for a role."""
        self.keys[role], self.columns[role] = Guess(column.name, why, is_doubt), column
        self.take(column)

    def take(self, *columns: Column) -> None:
        """Keep columns from any other role."""
        self.free = [column for column in self.free if column not in columns]

    def seek(self, role: str, fits: Test, *patterns: str, why: str = "from its name") -> None:
        """Give a role to the first fitting column that has the first of these names that any has.

        The empty pattern matches any name, so a column that only it finds is in doubt.
        """
        for pattern in patterns:
            for column in self.free:
                if role not in self.keys and column.called(pattern) and fits(column):
                    reason = why if pattern or why != "from its name" else "from its values"
                    self.give(role, column, reason, is_doubt=not pattern)


@dataclass
class Plan:
    """A whole draft. `left_out` gives the reason for each column that has no place in it."""

    quotes: Roles
    claims: Roles | None
    derived: dict[str, Guess] = field(default_factory=dict)
    perils: dict[str, Guess] = field(default_factory=dict)
    factors: dict[str, Guess] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def derive(self, name: str, sql: str, why: str) -> str:
        """Add a derived column, under a name that no other column has."""
        taken = {column.name.casefold() for column in self.quotes.all} | set(self.derived)
        while name.casefold() in taken:
            name += "_"
        self.derived[name] = Guess(sql, why)
        return name


def in_sql(column: Column) -> str:
    """A column's name as SQL writes it."""
    return '"' + column.name.replace('"', '""') + '"'
