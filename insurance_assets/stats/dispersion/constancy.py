"""Tests that one dispersion serves for all rows."""

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import special

from insurance_assets.stats.dispersion.double_glm import DoubleFit, DoubleModel
from insurance_assets.stats.glm.sandwich import wald_test


def constancy_tests(fit: DoubleFit) -> pl.DataFrame:
    """Both tests, with `test`, `statistic`, `df` and `pvalue`."""
    constant = fit.model.with_constant_dispersion().fit("ml")
    rows = [
        ("likelihood_ratio", *likelihood_ratio(fit, constant)),
        ("robust_score", *robust_score(fit.model, constant)),
    ]
    return pl.DataFrame(rows, ["test", "statistic", "df", "pvalue"], orient="row").fill_nan(None)


def robust_score(model: DoubleModel, constant: DoubleFit) -> tuple[float, int, float]:
    """The test of constant dispersion from the constant fit's own residuals.

    A Wald test takes each level's error from its own fit, and over thin levels rejects far too
    often. The Tweedie power is held, which can only make this one more cautious.
    """
    at = DoubleFit(replace(model, free_power=False), "reml", model.padded(constant.state))
    step, covariance = at.dispersion_step("robust")
    found = model.dispersion_identified
    tested = np.flatnonzero(found.estimated[found.fitted][1:]) + 1
    return wald_test(step[tested], covariance[tested][:, tested])


def likelihood_ratio(fit: DoubleFit, constant: DoubleFit) -> tuple[float, int, float]:
    """The test of constant dispersion. `constant` is an ML fit; a REML `fit` is refitted."""
    df = fit.parameters - constant.parameters
    if not df or np.isnan(constant.log_likelihood):
        return np.nan, df, np.nan
    full = fit if fit.method == "ml" else fit.model.fit("ml", fit.state)
    statistic = max(2 * (full.log_likelihood - constant.log_likelihood), 0.0)
    return statistic, df, float(special.chdtrc(df, statistic))
