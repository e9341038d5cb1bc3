import numpy as np
import polars as pl
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from insurance_assets.report.verdicts import borne_out, judge


def evidence(p_values, share=None, error=None, verdict=None):
    return pl.DataFrame({"p_value": p_values}, {"p_value": pl.Float64}).with_columns(
        verdict=pl.Series(verdict or [None] * len(p_values), dtype=pl.String),
        borne_out=pl.lit(share, pl.Float64),
        borne_out_error=pl.lit(error, pl.Float64),
    )


def test_the_adjustment_is_holms():
    p_values = np.random.default_rng(0).random(30) ** 6
    p_values[5] = p_values[9]
    np.testing.assert_allclose(
        judge(evidence(p_values))["adjusted_p_value"], multipletests(p_values, method="holm")[1]
    )


def test_controls_and_untestable_factors_are_not_counted_as_tests():
    judged = judge(evidence([0.015, 1e-9, None], verdict=[None, "control", None]))
    assert judged["verdict"].to_list() == ["holds", "control", "not_testable"]
    assert judged["adjusted_p_value"].to_list() == [0.015, None, None]


def test_a_factor_that_passes_alone_does_not_hold_among_many():
    assert judge(evidence([0.008]))["verdict"][0] == "holds"
    assert set(judge(evidence([0.008, *np.linspace(0.1, 0.9, 10)]))["verdict"]) == {"not_shown"}


@pytest.mark.parametrize(
    ("p_value", "share", "error", "verdict"),
    [
        (1e-3, 0.9, 0.6, "holds"),
        (1e-3, 0.2, 0.6, "not_borne_out"),
        (1e-12, 0.2, 0.6, "holds"),  # a small hold-out's bad luck
        (1e-12, 0.2, 0.1, "not_borne_out"),
        (0.5, 0.2, 0.1, "not_shown"),
    ],
)
def test_the_hold_out_can_overturn_a_test(p_value, share, error, verdict):
    assert judge(evidence([p_value], share, error))["verdict"][0] == verdict


@pytest.mark.parametrize("truth", [0.0, 1.0])
def test_the_share_borne_out_is_unbiased_and_its_error_is_right(truth):
    rng, effect = np.random.default_rng(1), np.array([-0.2, 0, 0.1, 0.25])
    expected = np.array([300, 900, 40, 200])
    found = []
    for actual in rng.poisson(1.2 * expected * np.exp((truth - 1) * effect), (400, 4)):
        ends = {
            "lower": stats.gamma.ppf(0.025, actual),
            "upper": stats.gamma.ppf(0.975, actual + 1),
        }
        ratios = {name: count / expected for name, count in (ends | {"ratio": actual}).items()}
        found.append(borne_out(pl.DataFrame(ratios | {"effect": effect})))
    shares, errors = np.array(found).T
    assert shares.mean() == pytest.approx(truth, abs=0.05)
    assert errors.mean() == pytest.approx(shares.std(), rel=0.12)
