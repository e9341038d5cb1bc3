"""A run's rating tables as one frame."""

import polars as pl

from insurance_assets.modelling.spec import specs
from insurance_assets.store import Run
from insurance_assets.store.settings import stored_book


def rating_tables(run: Run) -> pl.DataFrame:
    """A row for each cell of each model's tariff, with the model's base rate and the run's id."""
    tables = []
    for spec in specs(stored_book(run.start.settings)):
        if (key := spec.asset("tariff")) in run.paths:
            cells = run.table(key).select("table", "level", "kind", "relativity")
            base = run.headlines(key)["base_rate"]
        else:  # the first release kept the tariff beside the relativities
            cells = run.table(spec.asset("relativities")).select(
                table="factor", level="level", kind="kind", relativity="tariff"
            )
            base = run.table("prices", "base_rates").filter(response=spec.response)["base_rate"][0]
        model = {"peril": pl.lit(spec.peril)} if spec.peril else {}
        model["response"] = pl.lit(spec.response)
        tables.append(
            cells.drop_nulls("relativity")
            .with_columns(**model, base_rate=base, run=pl.lit(run.id))
            .select(*model, *cells.columns, "base_rate", "run")
        )
    return pl.concat(tables) if tables else pl.DataFrame()
