"""Reusing steps: on the real stages, and by what a stage is seen to read."""

import copy
import pickle
import shutil
import tomllib
from dataclasses import replace
from datetime import date
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from insurance_assets import Book, Store, graph
from insurance_assets.pipeline.reuse import recipe
from insurance_assets.pipeline.stage import Output, Stage
from insurance_assets.pipeline.watch import watched
from insurance_assets.simulate.history import history_book_text, simulate_history
from insurance_assets.store import environment
from insurance_assets.store.settings import differing, setting
from tests.stored import run_into
from tests.support import SMALL_BOOK, small_market, write_book
from tests.toy import QUOTES, SCHEMA

MARKET = SMALL_BOOK | {"models": {"responses": ["pure_premium"], "folds": 2}}
HISTORY = tomllib.loads(history_book_text()) | {
    "models": {"responses": ["pure_premium"], "folds": 2},
    "perils": {"liability": ["TPL"], "other": {"values": ["Collision", "Glass", "Theft", "Fire"]}},
}
CHANGES = {
    "models.responses": ["frequency"],
    "models.risk_loading": 0.2,
    "models.seed": 1,
    "models.folds": 3,
    "models.l1_ratio": 0.5,
    "models.penalty_rule": "1se",
    "models.holdout": 0.3,
    "models.large_loss_cap": 4000,
    "models.tweedie_power": 1.3,
    "models.dispersion": ["age"],
    "models.interactions": [["age", "region"]],
    "selection.method": "weighting",
    "selection.clip_quantile": 0.1,
    "selection.episode_days": 300,
    "selection.theta_by": "region",
    "factors.region": {"kind": "categorical", "override": {"North": 2.0}},
    "factors.age": {"kind": "ordered", "edges": [30, 50], "monotone": "increasing"},
    "tariff.steps": "fine",
    "tariff.challenger": True,
    "premium.fixed_expense": 40,
    "premium.basis": "buyers",
    "scenarios.up": {"change": 0.05},
    "quotes.customer": None,
    "quotes.where": "age < 75",
    "development.tail": 1.1,
    "trend.severity": 0.1,
    "perils.liability": {"values": ["TPL"], "large_loss_cap": 5000},
}
OF_HISTORY = "development", "trend", "perils"


def run(book, store, **options):
    """Every stage but the two that tell of the run itself."""
    keys = [s.key for s in graph.stages(book) if s.key not in ("model_change", "signoff_pack")]
    return run_into(store, book, *keys, **options).manifests


def written(folder, key, *, changed):
    """The book that a key belongs to, with or without the change to it."""
    section, name = key.split(".")
    if section in OF_HISTORY:
        made = simulate_history(1200)
        sections, data = copy.deepcopy(HISTORY), (made.terms, made.movements)
        del sections["quotes"]["path"], sections["claims"]["path"]
    else:
        sections, data = copy.deepcopy(MARKET), small_market(1200)
    if section == "scenarios":
        sections["selection"]["price_test"] = "loading"
    if changed:
        sections.setdefault(section, {})[name] = CHANGES[key]
    return write_book(folder, *data, **sections)


def results(steps):
    return {key: (m.objects, m.headlines, m.checks, m.notes, m.error) for key, m in steps.items()}


def computed(manifests):
    return {key for key, manifest in manifests.items() if not manifest.reused}


@pytest.fixture(scope="module")
def rerun(tmp_path_factory):
    """Makes one change to a book that has been run, and runs it into a copy of its store."""
    folder = tmp_path_factory.mktemp("reuse")

    def after_changing(key, **options):
        first = folder / str(key.startswith(OF_HISTORY))
        if not first.exists():
            run(written(folder, key, changed=False), Store(first))
        store = shutil.copytree(first, tmp_path_factory.mktemp("rerun") / "store")
        return run(written(folder, key, changed=True), Store(store), **options)

    return after_changing


def test_a_change_of_risk_loading_refits_no_model(rerun):
    steps = rerun("models.risk_loading")
    assert "prices" in computed(steps)
    assert not {key for key in computed(steps) if "/" in key or key == "experience"}


@pytest.mark.system
@pytest.mark.parametrize("key", CHANGES)
def test_after_any_one_change_reuse_gives_what_a_fresh_run_does(rerun, key):
    assert results(rerun(key)) == results(rerun(key, fresh=True))


def leaves(value, path=()):
    if isinstance(value, dict) and value:
        return [leaf for name, item in value.items() for leaf in leaves(item, (*path, name))]
    return [path]


BOOK = Book.model_validate(
    MARKET | {"name": "test", "factors": {"a.b": "categorical", "*": "linear"}, "perils": {}}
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
