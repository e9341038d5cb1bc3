"""Reusing steps: on the real stages, and by what a stage is seen to read."""

import copy
import pickle
import shutil
import uuid
from dataclasses import replace
from datetime import date
from functools import partial
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from insurance_assets import Book, Store, graph, plots
from insurance_assets.pipeline.execute import execute, graph_of
from insurance_assets.pipeline.reuse import recipe
from insurance_assets.pipeline.stage import Output, Stage
from insurance_assets.pipeline.watch import watched
from insurance_assets.store import environment
from insurance_assets.store.journal import Journal
from insurance_assets.store.settings import differing, setting
from tests.support import SMALL_BOOK, small_market, write_book
from tests.toy import QUOTES, SCHEMA

BASE = SMALL_BOOK | {"models": {"responses": ["pure_premium"], "folds": 2}}
CHANGES = {
    "models.risk_loading": 0.2,
    "models.seed": 1,
    "models.l1_ratio": 0.5,
    "models.penalty_rule": "1se",
    "models.holdout": 0.3,
    "models.large_loss_cap": 4000,
    "models.tweedie_power": 1.3,
    "models.dispersion": ["age"],
    "models.interactions": [["age", "region"]],
    "selection.method": "weighting",
    "selection.clip_quantile": 0.1,
    "factors.region": {"kind": "categorical", "base": "East"},
    "factors.age": {"kind": "ordered", "edges": [30, 50]},
    "premium.fixed_expense": 40,
    "quotes.customer": None,
}


def run(book, store, *, fresh=False):
    """Every stage but the two that tell of the run itself. Drawing is slow."""
    stages = [s for s in graph.stages(book) if s.key not in ("model_change", "signoff_pack")]
    dumped = book.model_dump(mode="json")
    journal = Journal.open(store, str(uuid.uuid4()), dumped, graph_of(stages), fresh=fresh)
    with mock.patch.object(plots, "png", return_value=b""):
        return {stage.key: execute(stage, book, journal) for stage in stages}


def changed(folder, key):
    section, name = key.split(".")
    sections = BASE | {section: BASE.get(section, {}) | {name: CHANGES[key]}}
    return write_book(folder, *small_market(1200), **sections)


def results(steps):
    return {key: (m.objects, m.headlines, m.checks, m.notes, m.error) for key, m in steps.items()}


def computed(manifests):
    return {key for key, manifest in manifests.items() if not manifest.reused}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reuse")
    store = Store(folder / "store")
    run(write_book(folder, *small_market(1200), **BASE), store)
    return folder, store


def test_a_change_of_risk_loading_refits_no_model(first):
    folder, store = first
    steps = run(changed(folder, "models.risk_loading"), store)
    assert "prices" in computed(steps)
    assert not {key for key in computed(steps) if "/" in key or key == "experience"}


@pytest.mark.system
@pytest.mark.parametrize("key", CHANGES)
def test_after_any_one_change_reuse_gives_what_a_fresh_run_does(first, tmp_path, key):
    folder, store = first
    book = changed(folder, key)
    one, other = (Store(shutil.copytree(store.location, tmp_path / name)) for name in "ab")
    assert results(run(book, one)) == results(run(book, other, fresh=True))


def leaves(value, path=()):
    if isinstance(value, dict) and value:
        return [leaf for name, item in value.items() for leaf in leaves(item, (*path, name))]
    return [path]


BOOK = Book.model_validate(
    BASE | {"name": "test", "factors": {"a.b": "categorical", "*": "linear"}, "perils": {}}
)
DUMPED = BOOK.model_dump(mode="json")


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.sets(st.sampled_from(leaves(DUMPED)), max_size=5), st.sampled_from(leaves(DUMPED)))
def test_a_change_is_seen_exactly_when_the_setting_was_read(read, edited):
    reads = set()
    for path in read:
        value = watched(BOOK, reads)
        for name in path:
            value = value[name] if isinstance(value, dict) else getattr(value, name)
    other = section = copy.deepcopy(DUMPED)
    for name in edited[:-1]:
        section = section[name]
    section[edited[-1]] = "something else"
    assert bool(differing({key: setting(DUMPED, key) for key in reads}, other)) == (edited in read)


@pytest.mark.parametrize(
    "look",
    [
        lambda book: book.model_dump(),
        lambda book: book.models.model_dump_json(),
        lambda book: repr(book.models),
        lambda book: dict(book.models),
        lambda book: hash(book.models),
        lambda book: book.models == BOOK.models,
        lambda book: pickle.dumps(book.models),
        lambda book: copy.deepcopy(book).models.seed,
        lambda book: book.model_copy(update={"purpose": "x"}).models.seed,
    ],
)
def test_no_way_of_looking_at_a_book_goes_unseen(look):
    reads = set()
    assert look(watched(BOOK, reads)) is not False
    other = DUMPED | {"models": DUMPED["models"] | {"seed": 7}}
    assert differing({key: setting(DUMPED, key) for key in reads}, other)


def test_what_a_stage_closes_over_is_part_of_its_recipe():
    def stage(compute):
        return recipe(Stage("a", "", (), SCHEMA, compute))

    def closing(value):
        return stage(lambda inputs: Output(value))

    assert closing(BOOK.models) == closing(BOOK.models) != closing(BOOK.selection)
    assert stage(partial(closing, 1)) != stage(partial(closing, 2))
    assert closing(object()) is None


def test_only_what_a_change_reaches_is_recomputed(toy, monkeypatch):
    always = {"quotes", "summary"}  # a source, and a comparison with the reference run
    first, second = toy.run(), toy.run()
    assert computed(second.manifests) == always
    assert f"reused    from run {first.id}" in toy.cli("audit", "totals").stdout
    everything = set(first.manifests)
    assert computed(toy.run(fresh=True).manifests) == everything
    assert computed(toy.run(as_of=date(2025, 1, 15)).manifests) == everything
    toy.write_quotes(QUOTES.replace(",1,", ",2,"))  # a column that experience does not keep
    assert computed(toy.run().manifests) == always | {"experience"}
    (toy.location / first.manifest("model/fit").files["note.txt"]).unlink()
    assert computed(toy.run().manifests) == always | {"model/fit"}
    upgraded = environment.packages() | {"numpy": "99.0"}
    monkeypatch.setattr(environment, "packages", lambda: upgraded)
    assert computed(toy.run().manifests) == everything


def test_a_setting_that_a_stage_did_not_declare_still_counts(toy, monkeypatch):
    stages = toy.stages
    monkeypatch.setattr(toy, "stages", lambda book: [replace(s, settings=()) for s in stages(book)])
    toy.run()
    toy.write_book(seed=1)
    assert toy.run().table("experience")["exposure"].sum() == 3.0
