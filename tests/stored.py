"""Running the real stages into a store, without Dagster and without drawing, which are slow."""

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
    settings = book.model_dump(mode="json")
    journal = Journal.open(store, str(uuid.uuid4()), settings, graph_of(stages), **options)
    with mock.patch.object(plots, "png", return_value=b""):
        for stage in stages:
            manifest = execute(stage, book, journal)
            assert not manifest.error, manifest.error
    return store.run(journal.start.run)
