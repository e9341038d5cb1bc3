"""What differs between two runs' data, settings, code and packages."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from insurance_assets.store import environment
from insurance_assets.store.files import digest_of
from insurance_assets.store.records import Manifest, Start
from insurance_assets.store.settings import completed

Kind = Literal["data", "settings", "code", "packages"]
Read = Callable[[str], bytes]


@dataclass(frozen=True)
class Change:
    kind: Kind
    name: str
    before: str | None
    after: str | None


def changes(
    old: Start,
    old_manifests: Mapping[str, Manifest],
    new: Start,
    new_manifests: Mapping[str, Manifest],
    read: Read,
) -> list[Change]:
    """Where a run's steps were made by several versions, each is given."""
    sides: list[list[Start | Manifest]] = [
        [old, *old_manifests.values()],
        [new, *new_manifests.values()],
    ]
    return [
        *_between("data", _data(old, old_manifests), _data(new, new_manifests)),
        *_between("settings", *(flatten(completed(s.settings)) for s in (old, new))),
        *_reordered(list(old.settings["factors"]), list(new.settings["factors"])),
        *_between("code", *(_merged(_code(read(c)) for c in _listings(side)) for side in sides)),
        *_between("packages", *(_merged(made.packages for made in side) for side in sides)),
    ]


def changes_since(manifest: Manifest, read: Read) -> list[Change]:
    """How the code and packages in use now differ from those that made a manifest."""
    return [
        *_between("code", _code(read(manifest.code)), _code(environment.code())),
        *_between("packages", manifest.packages, environment.packages()),
    ]


def _between(kind: Kind, old: Mapping[str, str], new: Mapping[str, str]) -> list[Change]:
    names = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    return [Change(kind, name, old.get(name), new.get(name)) for name in names]


def _listings(side: Iterable[Start | Manifest]) -> set[str]:
    return {made.code for made in side}


def _merged(versions: Iterable[Mapping[str, str]]) -> dict[str, str]:
    found = list(versions)
    names = dict.fromkeys(name for version in found for name in version)
    return {name: " and ".join(sorted({v.get(name, "none") for v in found})) for name in names}


def _data(start: Start, manifests: Mapping[str, Manifest]) -> dict[str, str]:
    found = {"as of": start.as_of} if start.as_of else {}
    for asset, manifest in manifests.items():
        if manifest.inputs or manifest.table is None:
            continue
        found[f"{asset} rows"] = f"{manifest.rows:,}"
        found |= {f"{asset} file {s['file']}": s["sha256"][:12] for s in manifest.sources}
        if not manifest.sources:
            found[f"{asset} table"] = digest_of(manifest.table)[:12]
    return found


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """The settings that are set, as text, by dotted key."""
    flat: dict[str, str] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{name}.")
        elif value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            flat[prefix + name] = text
    return flat


def _reordered(old: list[str], new: list[str]) -> list[Change]:
    if [name for name in old if name in new] == [name for name in new if name in old]:
        return []
    return [Change("settings", "order of factors", ", ".join(old), ", ".join(new))]


def _code(listing: bytes) -> dict[str, str]:
    return {name: digest[:12] for name, digest in json.loads(listing).items()}
