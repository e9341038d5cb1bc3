"""Credibility, against published figures and dense linear algebra."""

from functools import partial

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy.simulated import intervals
from benchmarks.calibration.harness import repeat
from insurance_assets.stats.credibility.field import Credibility, Field
from insurance_assets.stats.credibility.moments import buhlmann_straub


def test_the_moments_reproduce_hachemeisters_figures(public_data):
    rows = pl.read_csv(public_data / "hachemeister.csv")
    state, ratio, weight = rows["state", "average_claim", "claims"].to_numpy().T
    moments = buhlmann_straub(state - 1, ratio.astype(float), weight.astype(float))
    assert moments.within == pytest.approx(139_120_026, abs=0.5)
    assert moments.between == pytest.approx(89_638.73, abs=0.005)
    assert_allclose(moments.premiums, [2055.165, 1523.706, 1793.444, 1442.967, 1603.285], atol=5e-4)


@pytest.mark.parametrize("kind", ["alone", "parents", "sites"])
def test_a_step_gains_what_an_exact_solve_does(kind):
    rng, size = np.random.default_rng(0), 60
    placed = {"parents": np.arange(size) % 7, "sites": rng.random((size, 2))}
    factor = Credibility(np.arange(size), size, **{kind: placed[kind]} if kind in placed else {})
    field, nodes = Field(factor, 2.0, 9.0, 1.0), factor.nodes
    weight = rng.gamma(1, 5, nodes) * (np.arange(nodes) < size)
    score, effects = rng.normal(0, np.sqrt(weight)), rng.normal(0, 0.1, nodes)
    step, shift, _ = field.newton_step(effects, score, weight)

    design = np.column_stack([np.eye(nodes), np.ones(nodes)])
    prior = np.pad((field.root.T @ field.root).toarray(), (0, 1))
    hessian = design.T * weight @ design + prior
    pull, move = design.T @ score - prior @ np.append(effects, 0), np.append(step, shift)
    best = pull @ np.linalg.solve(hessian, pull) / 2
    assert pull @ move - move @ hessian @ move / 2 == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize(("shape", "place"), [("independent", None), ("district", "district")])
def test_intervals_cover_simulated_territories(shape, place):
    trial = partial(intervals, shape=shape, place=place)
    assert 0.92 <= repeat(shape, trial, 6)["Covered"].value <= 0.98
