"""Running the real stages into a store, without Dagster and without drawing, which are slow."""

import re
import uuid
from unittest import mock

from insurance_assets import graph, plots
from insurance_assets.pipeline.execute import execute, graph_of
from insurance_assets.store.journal import Journal, ancestors


def run_into(store, book, *until, **options):
    """A complete run of a graph that ends at these assets; by default, of the whole graph."""
    stages = graph.stages(book)
    if until:
        wanted = ancestors(graph_of(stages), until)
        stages = [stage for stage in stages if stage.key in wanted]
    return run_stages_into(store, book, stages, **options)


def run_stages_into(store, book, stages, only="", *, draw=False, **options):
    """A run whose graph is these stages. It makes those whose keys match `only`."""
    settings = book.model_dump(mode="json")
    journal = Journal.open(store, str(uuid.uuid4()), settings, graph_of(stages), **options)
    with mock.patch.object(plots, "png", plots.png if draw else lambda figure: b""):
        for stage in stages:
            if re.search(only, stage.key):
                manifest = execute(stage, book, journal)
                assert not manifest.error, manifest.error
    return store.run(journal.start.run)
