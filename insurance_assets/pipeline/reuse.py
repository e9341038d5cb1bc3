"""Telling whether an earlier step would be computed the same way again."""

import dataclasses
from collections.abc import Mapping
from datetime import date
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import FunctionType, MethodType
from typing import Any

from pydantic import BaseModel

from insurance_assets.errors import StoreError
from insurance_assets.pipeline.stage import Stage
from insurance_assets.store import Manifest, Start, Store, environment
from insurance_assets.store.files import digest_of, sha256, to_json
from insurance_assets.store.settings import differing, setting


def recipe(stage: Stage) -> str | None:
    """A digest of a stage's function and all that was bound to it when the graph was built.

    None if it holds something whose value cannot be told. Such a stage is never reused.
    """
    try:
        return sha256(to_json(_value([stage.inputs, stage.checks, stage.compute])))
    except (TypeError, RecursionError):
        return None


def _value(thing: Any) -> Any:
    match thing:
        case None | str() | bytes() | int() | float() | date() | Enum() | PurePath() | type():
            return repr(thing)
        case list() | tuple():
            return [_value(item) for item in thing]
        case set() | frozenset():
            return sorted(map(_value, thing), key=repr)
        case Mapping():
            return _value(list(thing.items()))
        case BaseModel():
            return _value([type(thing), thing.model_dump(mode="json")])
        case partial():
            return _value([thing.func, thing.args, thing.keywords])
        case MethodType():
            return _value([thing.__func__, thing.__self__])
        case FunctionType():
            place = [thing.__module__, thing.__qualname__, thing.__code__.co_firstlineno]
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            return _value([place, thing.__defaults__, thing.__kwdefaults__, cells])
        case _ if dataclasses.is_dataclass(thing):
            return _value(
                [type(thing), [getattr(thing, f.name) for f in dataclasses.fields(thing)]]
            )
    raise TypeError(type(thing))


def reusable(store: Store, start: Start, step: Manifest) -> Manifest | None:
    """An earlier step with the inputs, settings, code and packages of one about to be computed."""
    for run in start.reuses if step.recipe else ():
        try:
            for path in store.files.list(f"runs/{start.book}/{run}/steps/{step.asset}"):
                earlier = store.manifest(path)
                if (
                    earlier.reusable
                    and (earlier.asset, earlier.as_of) == (step.asset, step.as_of)
                    and _is_current(earlier, step.recipe, start.settings)
                    and _given(store, earlier) == _given(store, step)
                    and all(map(store.files.holds, earlier.objects))
                ):
                    return earlier
        except StoreError:  # damage in an earlier run is a reason to compute, and not to stop
            continue
    return None


def definition(stage: Stage, settings: Mapping[str, Any], last: Manifest | None) -> str:
    """A version of a stage that changes when its code does, or a setting that it reads.

    What a stage reads is known only once it has run. So the version of its last step stands for
    as long as nothing that the step read has changed.
    """
    made_by = recipe(stage)
    if last and last.definition and _is_current(last, made_by, settings):
        return last.definition
    names = sorted({*stage.settings, *(last.reads or () if last else ())})
    values = [setting(settings, name) for name in names]
    return sha256(to_json([sha256(environment.code()), environment.packages(), made_by, values]))[
        :16
    ]


def _is_current(manifest: Manifest, made_by: str | None, settings: Mapping[str, Any]) -> bool:
    return (
        manifest.reads is not None
        and manifest.recipe == made_by
        and digest_of(manifest.code) == sha256(environment.code())
        and manifest.packages == environment.packages()
        and not differing(manifest.reads, settings)
    )


def _given(store: Store, step: Manifest) -> dict[str, Any]:
    inputs = {key: store.manifest(path) for key, path in step.inputs.items()}
    return {key: (m.table, m.details, m.headlines, m.files) for key, m in inputs.items()}
