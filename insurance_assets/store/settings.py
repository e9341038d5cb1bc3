"""A book's settings as the store keeps them: without secrets, and comparable across versions."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from insurance_assets.store.files import Files
from insurance_assets.store.records import Manifest, Start

if TYPE_CHECKING:
    from insurance_assets.book import Book

NAMES = "*"
"""As a key's last part: the names in a table such as `factors`, in order."""
PRESENCE = "?"
"""As a key's last part: whether the book has a section such as `claims`."""

_PART = re.compile(r'"(?:[^"\\]|\\.)*"|[^.]+')
_URL = re.compile(r"\w+://[^\s'\"]+")


def dotted(parts: Iterable[str]) -> str:
    """A key as TOML would write it, so that a factor's name may hold a dot."""
    return ".".join(p if re.fullmatch(r"[\w-]+", p) else json.dumps(p) for p in parts)


def setting(settings: Mapping[str, Any], name: str) -> Any:
    """The value of a dotted key, such as "models.seed". The empty key is the whole book."""
    value: Any = settings
    for part in _PART.findall(name):
        if part == PRESENCE:
            return value is not None
        if not isinstance(value, Mapping):
            return None
        if part == NAMES:
            return list(value)
        value = value.get(json.loads(part) if part.startswith('"') else part)
    return value


def differing(used: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of some settings that have another value, or order, in a book."""
    return {k: v for k, v in used.items() if json.dumps(v) != json.dumps(setting(settings, k))}


def outdated(files: Files, manifest: Manifest, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a step used, and that a book no longer has."""
    if manifest.reads is not None:
        return differing(manifest.reads, settings)
    then = completed(Start.read(files, manifest.start).settings)
    return differing({name: setting(then, name) for name in manifest.settings}, completed(settings))


def stored_book(settings: Mapping[str, Any]) -> "Book":
    """The book that a run was made from."""
    from insurance_assets.book import Book

    return Book.model_validate(settings, context={"stored": True})


def completed(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """An earlier version's settings, with the keys added since then at their defaults."""
    try:
        return without_secrets(stored_book(settings).model_dump(mode="json"))
    except ValueError:  # no longer a valid book, so it is compared as it was written
        return settings


def without_secrets(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings whose source URLs have no password and no query string."""
    from insurance_assets.book.urls import public_name

    sources = {name: settings.get(name) for name in ("quotes", "claims")}
    return dict(settings) | {
        name: source | {"path": public_name(source["path"])}
        for name, source in sources.items()
        if source and source.get("path")
    }


def mask_urls(text: str) -> str:
    """A message without the password or query string of any URL in it."""
    from insurance_assets.book.urls import public_name

    return _URL.sub(lambda url: public_name(url[0]), text)
