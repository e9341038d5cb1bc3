"""A five-stage graph that costs nothing to compute, for testing all that surrounds a stage.

quotes -> experience -> fit -> summary
               \\-> totals ----/
"""

import itertools
import shutil
import uuid
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandera.polars as pa
import polars as pl
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

from insurance_assets import Book, Store
from insurance_assets.cli import main
from insurance_assets.errors import InferenceWarning
from insurance_assets.pipeline.columns import amount, text
from insurance_assets.pipeline.execute import execute, graph_of
from insurance_assets.pipeline.stage import Check, Output, Stage
from insurance_assets.store.files import sha256
from insurance_assets.store.journal import Journal
from insurance_assets.store.volumes import Folder

QUOTES = "region,exposure,n,day\nnorth,1.0,1,2025-01-01\nsouth,0.5,0,2025-02-01\n"
SMALL = Check("small", "The total exposure is small.")
SANE = Check("sane", "The total exposure is not absurd.", blocking=True)
UNUSED = Check("unused", "Never applies.")
SCHEMA = pa.DataFrameSchema({"region": text("Where."), "exposure": amount("Years.")})


@dataclass
class Toy:
    """`hooks[key]` is called with each output of that stage, and may replace it or raise."""

    folder: Path
    hooks: dict = field(default_factory=dict)

    def __post_init__(self):
        self.path, self.location = self.folder / "book.toml", self.folder / "store"
        self.write_quotes(QUOTES)
        self.write_book()

    def write_quotes(self, content):
        (self.folder / "quotes.csv").write_text(content)

    def write_book(self, seed=0, name="toy", more=""):
        self.path.write_text(
            f'name = "{name}"\n[quotes]\npath = "quotes.csv"\nexposure = "exposure"\n'
            f'claim_count = "n"\ndate = "day"\n[factors]\nregion = "categorical"\n'
            f"[models]\nseed = {seed}\n{more}"
        )
        return self.book

    @property
    def book(self):
        return Book.load(self.path)

    @property
    def store(self):
        return Store(self.location)

    def stages(self, book):
        hooks = self.hooks

        def stage(key, inputs, function, **more):
            def compute(given):
                output = function(given)
                return hooks.get(key, lambda output: None)(output) or output

            return Stage(key, f"A row of {key}.", inputs, SCHEMA, compute, **more)

        lineage = {"exposure": [("quotes", "exposure")]}
        return [
            stage("quotes", ("quote_log",), _quotes),
            stage(
                "experience", ("quotes",), _experience, settings=("models.seed",), lineage=lineage
            ),
            stage("model/fit", ("experience",), _fit, checks=(SMALL, SANE, UNUSED)),
            stage("totals", ("experience",), lambda given: Output(given.table("experience"))),
            stage("summary", ("model/fit", "totals"), _summary),
        ]

    def open(self, only=None, book=None, **options):
        book = book or self.book
        settings, graph = book.model_dump(mode="json"), graph_of(self.stages(book))
        return Journal.open(self.store, str(uuid.uuid4()), settings, graph, planned=only, **options)

    def run(self, only=None, **options):
        """Run without Dagster, stopping at the first failed check."""
        book, journal = self.book, self.open(only, **options)
        for stage in self.stages(book):
            if stage.key in journal.start.planned and execute(stage, book, journal).error:
                journal.close()
                break
        return self.store.run(journal.start.run)

    def cli(self, *arguments):
        return command(*arguments, "--store", self.location)


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def negative(output):
    return Output(output.table.with_columns(exposure=-1.0))


def _quotes(inputs):
    if inputs.book.quotes.path is None:
        return Output(inputs.table("quote_log"))
    content = (inputs.book.folder / "quotes.csv").read_bytes()
    table = pl.read_csv(content)
    source = {"file": "quotes.csv", "sha256": sha256(content), "bytes": len(content), "rows": 2}
    return Output(table, details={"sources": pl.DataFrame([source])})


def _experience(inputs):
    scaled = pl.col("exposure") * (1 + inputs.book.models.seed)
    return Output(inputs.table("quotes").select("region", scaled))


def _fit(inputs):
    table = inputs.table("experience")
    total = table["exposure"].sum()
    warnings.warn("Two rows are few.", InferenceWarning, stacklevel=1)
    return Output(
        table,
        details={"first": table.head(1)},
        plots={"blank": Figure((1, 1))},
        files={"note.txt": b"fitted"},
        headlines={"total": total, "largest": table["region"][0]},
        findings=[SMALL.at_most(total, 10, "Large."), SANE.at_most(total, 100, "Absurd.")],
    )


def _summary(inputs):
    before = inputs.reference("totals")
    table = pl.concat([inputs.table("model/fit"), inputs.table("totals")])
    return Output(table, headlines={"before": None if before is None else before["exposure"].sum()})


def cut_short(location, action):
    """Copies of a store, in each of which an action was killed one write later than in the last."""
    for limit in itertools.count():
        copy = shutil.copytree(location, location.with_name(f"cut-{limit}"))
        writes = itertools.count()

        def limited(write, limit=limit, writes=writes):
            def attempt(*arguments):
                if next(writes) >= limit:
                    raise KeyboardInterrupt
                return write(*arguments)

            return attempt

        with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
            for name in "create", "replace", "remove":
                patch.setattr(Folder, name, limited(getattr(Folder, name)))
            action(Store(copy))
        yield Store(copy)
        if next(writes) <= limit:
            return
