"""Where Dagster's database for a store is, which can be told without loading Dagster."""

import os
from pathlib import Path

from insurance_assets.store.runs import Store


def home_of(store: Store) -> Path:
    """DAGSTER_HOME if it is set, else a folder beside the store. It may not exist yet."""
    if named := os.environ.get("DAGSTER_HOME"):
        return Path(named).expanduser().resolve()
    if store.files.is_local:
        return Path(f"{store.location}.dagster")
    return Path("store.dagster").resolve()
