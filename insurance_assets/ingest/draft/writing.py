"""Drafting a commented book from a team's sources."""

import json
import keyword
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from insurance_assets.book.urls import public_name, split_secrets
from insurance_assets.errors import BookError
from insurance_assets.ingest.draft.guessing import guess_plan
from insurance_assets.ingest.draft.plan import Guess, Plan, Roles
from insurance_assets.ingest.draft.survey import survey

_HINTS = {
    "id": "the column that joins claims to quotes",
    "exposure": "years on risk; without it, each policy counts as one year",
    "bound": "whether the quote was bought; without it, there is no correction for selection",
    "claim_count": "the row's number of claims",
    "claim_amount": "the row's total cost",
    "amount": "the claim's cost; without it, only frequency is modelled",
}
_CAP = 'large_loss_cap = "auto"  # spreads the largest claims, so that no one of them sets a rate'
_TARIFF = (
    'steps = "fine"  # an ordered factor may step at any value',
    "tables = 6  # the most two-way tables to search for",
)
_SIGNED = "(?i)sig|token|key|secret|password|pwd|credential"


def draft_book(
    quotes_path: str,
    claims_path: str | None,
    folder: Path,
    query: str | None = None,
    claims_query: str | None = None,
) -> str:
    """The text of a book that is to be saved in `folder`.

    With a `claims_query` and no `claims_path`, the claims are in the quotes' database.
    """
    claims_path = claims_path or (quotes_path if claims_query else None)
    quotes = survey(quotes_path, "quotes", query)
    claims = survey(claims_path, "claims", claims_query) if claims_path else None
    if claims and {column.name for column in claims} == {column.name for column in quotes}:
        raise BookError(
            f"{public_name(claims_path or '')} has the same columns as {public_name(quotes_path)}, "
            "so it is not their claims. To read several files as one table, give their folder, or "
            "a glob in quotation marks."
        )
    plan = guess_plan(quotes, claims)
    sections = {"quotes": _source(plan.quotes, quotes_path, query, folder, "QUOTES")}
    sections["quotes"] += _hints(plan.quotes, _expected(plan))
    if plan.claims and claims_path:
        prefix = "QUOTES" if claims_path == quotes_path else "CLAIMS"
        sections["claims"] = _source(plan.claims, claims_path, claims_query, folder, prefix)
        sections["claims"] += _hints(plan.claims, ["id", "amount"])
    sections |= {"derived": _lines(plan.derived), "perils": _lines(plan.perils)}
    sections["factors"] = _lines(plan.factors)
    sections["factors"] += [f"# Left out {_toml(n)}: {why}" for n, why in plan.left_out.items()]
    modelled = {*plan.quotes.keys, *(plan.claims.keys if plan.claims else ())}
    modelled.update(*(g.value for g in plan.perils.values() if isinstance(g.value, dict)))
    sections["models"] = [_CAP] if modelled & {"amount", "claim_amount"} else []
    if plan.claims or modelled & {"claim_count", "claim_amount"}:
        sections["tariff"] = list(_TARIFF)
    lines = [
        "# Drafted from the data. Check each guess, and above all each doubt.",
        f'name = "{_name(quotes_path)}"',
    ]
    for name, body in sections.items():
        lines += ["", f"[{name}]", *body] if body else []
    return "\n".join([*lines, *_left_to_the_user(plan)]) + "\n"


def _left_to_the_user(plan: Plan) -> list[str]:
    """As comments, the sections that the dates allow and that need a date which no file gives."""
    claims = plan.claims.keys if plan.claims else {}
    if "start" not in plan.quotes.keys or "occurred" not in claims:
        return []
    lines = []
    if "date" in claims or "booked" in claims:
        lines += ["", "# [development]  # without it, the latest claims count as complete"]
        lines += ["# as_at = YYYY-MM-DD  # the day of the extract"]
    lines += ["", "# [trend]  # without it, prices are at the cost levels of the past"]
    return [*lines, "# to = YYYY-MM-DD  # the middle of the period that the new rates will cover"]


def _expected(plan: Plan) -> list[str]:
    given = plan.quotes.keys
    expected = ["exposure"] * ("start" not in given) + ["bound"] * ("lapsed" not in given)
    if plan.claims:
        return [*expected, "id"]
    return expected if plan.perils else [*expected, "claim_count", "claim_amount"]


def _source(roles: Roles, path: str, query: str | None, folder: Path, prefix: str) -> list[str]:
    written = _without_secrets(_from(folder, path), prefix)
    note = f"  # set the {prefix}_ variable: no secret is written here" * (
        f"${{{prefix}_" in written and f"${{{prefix}_" not in path
    )
    lines = [f"path = {_toml(written)}{note}", *([f"query = {_toml(query)}"] if query else [])]
    assumed = {
        key: Guess(value, f"no value of {column.name} settles it", is_doubt=True)
        for column in roles.all
        for key, value in column.assumes.items()
    }
    return lines + _lines(assumed | roles.keys)


def _hints(roles: Roles, expected: Sequence[str]) -> list[str]:
    return [f'# {key} = ""  # {_HINTS[key]}' for key in expected if key not in roles.keys]


def _lines(guesses: Mapping[str, Guess]) -> list[str]:
    return [
        f"{_key(key)} = {_toml(guess.value)}  # {'doubt' if guess.is_doubt else 'guess'}: "
        + re.sub(r"[\x00-\x1f\x7f]", " ", guess.why)
        for key, guess in guesses.items()
    ]


def _name(path: str) -> str:
    parts = [p for p in PurePosixPath(public_name(path)).parts if not re.search(r"[*=$]", p)]
    stem = re.sub(r"[^a-z0-9]+", "_", (parts or [""])[-1].split(".")[0].lower())
    name = stem.lstrip("0123456789_")[:64].rstrip("_")
    return name if name and not keyword.iskeyword(name) else "book"


def _from(folder: Path, path: str) -> str:
    """A path as the book should hold it: relative to the book, if it is at or below it."""
    if path.startswith(scheme := "sqlite:///"):
        return scheme + _from(folder, path.removeprefix(scheme))
    if "://" in path or "${" in path:
        return path
    full, folder = Path(path).expanduser().resolve(), folder.resolve()
    return (full.relative_to(folder) if full.is_relative_to(folder) else full).as_posix()


def _without_secrets(path: str, prefix: str) -> str:
    """A book is shared and kept in version control, so a variable stands for each secret."""
    for secret in split_secrets(path)[1]:
        if "${" in secret:
            continue
        if not path.endswith(f"?{secret}"):
            path = path.replace(f"{secret}@", f"${{{prefix}_PASSWORD}}@", 1)
        elif re.search(_SIGNED, secret):
            path = path.removesuffix(secret) + f"${{{prefix}_SIGNATURE}}"
    return path


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str) and '"' in value and re.fullmatch(r"[^'\x00-\x1f\x7f]*", value):
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
