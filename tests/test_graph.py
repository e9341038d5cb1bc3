"""What holds for every stage of every book."""

import pytest

from insurance_assets import Book, graph
from insurance_assets.modelling.spec import specs
from tests.release.test_released_surface import HERE


@pytest.fixture(scope="module")
def book():
    return Book.load(HERE / "motor.toml")


def test_each_stage_comes_after_its_inputs_and_is_named_once(book):
    seen = {"quote_log", "claim_log"}
    for stage in graph.stages(book):
        assert stage.key not in seen
        assert set(stage.inputs) <= seen, stage.key
        seen.add(stage.key)


def test_a_models_stages_know_the_data_through_its_frame_alone(book):
    for spec in specs(book):
        own = [stage for stage in graph.stages(book) if stage.group == spec.key]
        assert own[0].key == spec.asset("frame")
        assert all(key.startswith(f"{spec.key}/") for stage in own[1:] for key in stage.inputs)
