"""Declaring a stage that each of a book's models has."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandera.polars as pa

from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import SETTINGS, ModelSpec
from insurance_assets.pipeline.stage import Output, Stage

SIGNIFICANCE = 0.05  # the level at which a test agrees with the 95% interval beside it
OUTCOME = ("frame.y", "frame.weight")
"""The lineage of a figure that is fitted to the frame."""


def model_stage(
    spec: ModelSpec,
    name: str,
    description: str,
    schema: pa.DataFrameSchema,
    compute: Callable[[ModelFrame], Output],
    *,
    after: Sequence[str] = (),
    settings: Sequence[str] = (),
    lineage: Mapping[str, Sequence[str]],
    **others: Any,
) -> Stage:
    """The stage `<key>/name`, which reads the model's frame and the model's stages in `after`.

    `lineage` names each origin as "stage.column", within the same model.
    """

    def origin(dotted: str) -> tuple[str, str]:
        stage, _, column = dotted.partition(".")
        return spec.asset(stage), column

    return Stage(
        key=spec.asset(name),
        description=description,
        inputs=tuple(map(spec.asset, ("frame", *after))),
        schema=schema,
        compute=lambda inputs: compute(ModelFrame(inputs, spec)),
        settings=(*SETTINGS, *settings),
        lineage={column: list(map(origin, origins)) for column, origins in lineage.items()},
        group=spec.key,
        **others,
    )
