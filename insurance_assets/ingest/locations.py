"""Paths and URLs as a book gives them, and keeping their secrets out of everything else."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from insurance_assets.book.urls import public_name, split_secrets
from insurance_assets.errors import BookError, InsuranceAssetsError

VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")

_SHORTEST_SECRET = 4  # striking out anything shorter would garble the message around it


def expand(path: str) -> str:
    """The path with each ${NAME} or ${NAME:-default} filled in from the environment."""

    def value(match: re.Match[str]) -> str:
        name, default = match.groups()
        found = os.environ.get(name) or default
        if found is None:
            raise BookError(
                f"The path {public_name(path)!r} uses {name}, which is not set. Set it."
            )
        return found

    return VARIABLE.sub(value, path)


def locate(expanded: str, folder: Path) -> Any:
    """A Path, or for a URL a UPath whose listings are never older than this call."""
    if "://" not in expanded:
        return folder / Path(expanded).expanduser()
    from upath import UPath

    location = UPath(expanded if expanded.endswith("://") else expanded.rstrip("/"))
    if hasattr(location, "fs"):
        location.fs.invalidate_cache()
    return location


def without_secrets(text: str, path: str) -> str:
    """Another library's message, with whatever it repeats of a URL's secrets struck out."""
    if "://" not in (expanded := expand(path)):
        return text
    secrets = split_secrets(expanded)[1]
    secrets += [expand(match[0]) for match in VARIABLE.finditer(path)]
    secrets += [value for secret in secrets for value in re.findall(r"=([^&]+)", secret)]
    # A client may take what follows an @ in a secret for the host, and say so.
    secrets += [
        piece for secret in split_secrets(expanded)[1] for piece in re.split("[@/:]", secret)
    ]
    forms = {form for s in secrets for form in (s, unquote(s), quote(s), quote(s, safe=""))}
    text = re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)
    for form in sorted(forms, key=len, reverse=True):
        if len(form) >= _SHORTEST_SECRET:
            text = text.replace(form, "***")
    return re.sub(r"(://[^:/\s]*):[^\s/]*@", r"\1@", text)


@contextmanager
def reaching(
    path: str, remedy: str = "Check the path and the permission to read it."
) -> Iterator[None]:
    """Turn any failure to reach a path into our own error, which holds no secret."""
    try:
        yield
    except InsuranceAssetsError:
        raise
    except Exception as error:  # each store's and database's client has errors of its own
        cause = without_secrets(str(error), path).strip().partition("\n")[0].removesuffix(".")
        if isinstance(error, ImportError):
            remedy = "Install that package; for S3, it comes with the s3 extra."
        # The original is not chained, since its text would reach logs.
        raise BookError(
            f"Cannot read {public_name(path)}: {cause or type(error).__name__}. {remedy}"
        ) from None
