"""Drafting a commented book from a team's files."""

import json
import keyword
import re
from pathlib import Path, PurePosixPath

import numpy as np

from insurance_assets.errors import BookError
from insurance_assets.ingest.draft.guess import Guess, guess_factor, guess_roles, values_on
from insurance_assets.ingest.draft.survey import Column, survey

_HINTS = {
    "id": "the column that joins claims to quotes",
    "exposure": "years on risk; without it, each policy counts as one year",
    "bound": "whether the quote was bought; without it, there is no correction for selection",
    "claim_count": "the row's number of claims",
    "claim_amount": "the row's total cost",
    "amount": "the claim's cost; without it, only frequency is modelled",
}


def draft_book(quotes_path: str, claims_path: str | None, folder: Path) -> str:
    """The text of a book that is to be saved in `folder`."""
    quotes = survey(quotes_path, "quotes")
    claims = survey(claims_path, "claims") if claims_path else None
    if claims and {column.name for column in claims} == {column.name for column in quotes}:
        raise BookError(
            f"{claims_path} has the same columns as {quotes_path}, so it is not their claims. To "
            "read several files as one table, give their folder, or a glob in quotation marks."
        )
    roles, claim_roles = guess_roles(quotes, claims)
    expected = ["exposure", "bound", *(["id"] if claims else ["claim_count", "claim_amount"])]
    lines = [
        "# Drafted from the files. Check each line marked as a guess.",
        f'name = "{_name(quotes_path)}"',
        "",
        "[quotes]",
        f"path = {_quoted(_from(folder, quotes_path))}",
        *_role_lines(roles, [key for key in expected if key != "bound" or "lapsed" not in roles]),
    ]
    if claims_path:
        lines += ["", "[claims]", f"path = {_quoted(_from(folder, claims_path))}"]
        lines += _role_lines(claim_roles, ["id", "amount"])

    taken = {name for guess in roles.values() for name in guess.names}
    guesses = {c.name: guess_factor(c, roles) for c in quotes if c.name not in taken}
    lines += ["", "[factors]"]
    lines += [f"{_key(n)} = {kind}  # guess: {why}" for n, (kind, why) in guesses.items() if kind]
    lines += [f"# Left out {_quoted(n)}: {why}" for n, (kind, why) in guesses.items() if not kind]
    lines += ["", "[models]", "# large_loss_cap = 100000", "# holdout = 0.2"]
    return "\n".join(lines) + "\n"


def _role_lines(roles: dict[str, Guess], expected: list[str]) -> list[str]:
    lines = []
    for key, guess in roles.items():
        names = ", ".join(map(_quoted, guess.names))
        lines.append(f"{key} = {f'[{names}]' if guess.second else names}  # guess: {guess.why}")
        if key == "exposure" and (unit := _exposure_unit(guess.column)):
            lines.append(f'exposure_unit = "{unit}"  # guess: from its name and values')
        if key in ("bound", "lapsed") and (yes := _yes(guess.column, roles)):
            lines.append(f"yes = [{', '.join(map(_quoted, yes))}]  # guess: all else means no")
    return lines + [f'# {key} = ""  # {_HINTS[key]}' for key in expected if key not in roles]


def _yes(column: Column, roles: dict[str, Guess]) -> list[str]:
    """What means yes in a status, or in a flag that is left empty for no."""
    if column.form == "text":
        return values_on(column, roles["exposure"].column.filled)
    never_no = column.text.has_nulls() and column.filled.sum() == column.text.count()
    return values_on(column, column.filled) if never_no else []


def _exposure_unit(column: Column) -> str | None:
    positive = column.numbers[column.numbers > 0]
    top = np.quantile(positive, 0.95) if len(positive) else 0
    if column.called("day") or (column.is_whole and 360 <= top <= 366):
        return "days"
    return "months" if column.called("month") or top == 12 else None


def _name(path: str) -> str:
    stem = re.sub(r"[^a-z0-9]+", "_", PurePosixPath(path).name.split(".")[0].lower())
    name = stem.lstrip("0123456789_")[:64].rstrip("_")
    return name if name and not keyword.iskeyword(name) else "book"


def _from(folder: Path, path: str) -> str:
    """A path as the book should hold it: relative to the book, if it is at or below it."""
    if "://" in path or "${" in path:
        return path
    full, folder = Path(path).expanduser().resolve(), folder.resolve()
    return (full.relative_to(folder) if full.is_relative_to(folder) else full).as_posix()


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)
