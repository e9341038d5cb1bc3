"""A program written against the release keeps working.

surface.txt and motor.toml are the release's own files, and never change. An added choice or
optional argument passes; a removed, reordered or newly required one fails, as does a new default.
"""

import ast
import re
from pathlib import Path

import pytest

from tests.surface import surface

HERE = Path(__file__).parent
# A flag or a key: its name, then any choices, default and requirement.
SETTING = re.compile(
    r"(?P<name>.+?)(?: (?P<choices>\S+\|\S+|log))?"
    r"(?: = (?P<default>.+?))?(?P<required> \(required\))?"
)


def released():
    parts = re.split(r"^# (\w+)\n", (HERE / "surface.txt").read_text("utf-8"), flags=re.MULTILINE)
    return {name: text.splitlines() for name, text in zip(parts[1::2], parts[2::2], strict=True)}


def parameters(line):
    """The positional and the keyword-only parameters, each with its default or None."""
    found = ast.parse(f"def f({line.partition('(')[2]}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults

    def pairs(names, values):
        return [(a.arg, v and ast.unparse(v)) for a, v in zip(names, values, strict=True)]

    return pairs(found.args, defaults), pairs(found.kwonlyargs, found.kw_defaults)


def accepts_the_same_calls(old, new):
    (was, was_named), (now, now_named) = parameters(old), parameters(new)
    added = set(now + now_named) - set(was + was_named)
    kept = now[: len(was)] == was and set(was_named) <= set(now + now_named)
    return kept and all(default is not None for _, default in added)


def broken_calls(old, new):
    now = {line.partition("(")[0]: line for line in new if "(" in line}
    return [
        line
        for line in old
        if line not in new
        and not (
            (name := line.partition("(")[0]) in now and accepts_the_same_calls(line, now[name])
        )
    ]


def broken_settings(old, new):
    was, now = ({m["name"]: m for m in map(SETTING.fullmatch, lines)} for lines in (old, new))

    def owner(name):
        return re.split(r"[ .]", name)[0]

    def choices(setting):
        return set(filter(None, (setting["choices"] or "").split("|")))

    def kept(name):
        return (
            name in now
            and choices(was[name]) <= choices(now[name])
            and was[name]["default"] == now[name]["default"]
            and (was[name]["required"] or not now[name]["required"])
        )

    def arguments(settings, command):
        return [name for name in settings if re.fullmatch(rf"{command} \w+", name)]

    owners = set(map(owner, was))
    required = [n for n in now if n not in was and now[n]["required"] and owner(n) in owners]
    reordered = [
        o for o in owners if arguments(now, o)[: len(arguments(was, o))] != arguments(was, o)
    ]
    return [name for name in was if not kept(name)] + required + reordered


def test_the_released_surface_still_stands():
    was, now = released(), surface(HERE / "motor.toml")
    assert broken_calls(was["python"], now["python"]) == []
    assert broken_settings(was["commands"], now["commands"]) == []
    # A key that took any number may now take a word as well.
    keys = [line.removesuffix(" auto") for line in now["book_keys"]]
    assert broken_settings(was["book_keys"], keys) == []
    assert [line for line in was["assets"] if line not in now["assets"]] == []


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        ("A.fit(X, y=None, w=None, *, k=1, offset=None)", False),
        ("A.fit(X, y=None, k=1)", False),
        ("A.fit(X, w=None, y=None, *, k=1)", True),
        ("A.fit(X, y=None)", True),
        ("A.fit(X, y=None, *, k=2)", True),
        ("A.fit(X, y=None, *, k=1, needed)", True),
        ("A.train(X, y=None, *, k=1)", True),
    ],
)
def test_what_breaks_a_call(new, breaks):
    assert bool(broken_calls(["A.fit(X, y=None, *, k=1)"], [new])) == breaks


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        (["diff old (required)", "diff new", "diff --as a|b|c = a", "diff --more"], False),
        (["diff old (required)", "diff new", "diff --as a|c = a"], True),
        (["diff old (required)", "diff new", "diff --as a|b = b"], True),
        (["diff new", "diff old (required)", "diff --as a|b = a"], True),
        (["diff old (required)", "diff new", "diff --as a|b = a", "diff --by (required)"], True),
        (["diff old (required)", "diff new"], True),
    ],
)
def test_what_breaks_a_flag_or_a_key(new, breaks):
    old = ["diff old (required)", "diff new", "diff --as a|b = a"]
    assert bool(broken_settings(old, new)) == breaks
