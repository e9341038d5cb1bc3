"""DebiasedGLM."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets import plots
from insurance_assets.errors import BookError
from insurance_assets.stats.estimators.deferred import Deferred
from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.estimators.penalised import PenalisedModel
from insurance_assets.stats.estimators.summary import estimate_table, relativity_table, without_rows
from insurance_assets.stats.glm.bootstrap import Scheme, bootstrap_inference
from insurance_assets.stats.glm.debias import CROWDING_LIMIT, Errors, debias, upper_bounds
from insurance_assets.stats.penalised.elastic_net import Rule

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DebiasedGLM(PenalisedModel):
    """An elastic net with the penalty's bias taken out, and an interval for every term.

    Parameters
    ----------
    family, power, alpha, l1_ratio, rule, cv, n_alphas, standardize
        As for `ElasticNetGLM`.
    categorical, ordered, controls, interactions, random_state
        As for `ElasticNetGLM`.
    errors : {"robust", "model"}, default "robust"
        The sandwich, or the family's own variance.
    bootstrap : {"pairs", "multiplier", "residual"}, optional
        Take intervals from draws instead, but for levels with under 30 claims.
    n_bootstrap : int, default 500
    confidence : float, default 0.95
        The intervals' coverage.

    Attributes
    ----------
    intercept_, coef_, term_names_, alpha_, power_, path_
        As for `ElasticNetGLM`, with the coefficients debiased.
    penalized_coef_ : ndarray
        The elastic net's own.
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    References
    ----------
    van de Geer, Bühlmann, Ritov and Dezeure (2014), On asymptotically optimal confidence regions
    and tests for high-dimensional models.

    Examples
    --------
    >>> model = DebiasedGLM(alpha=0).fit({"young": [0, 0, 1, 1] * 50}, [0, 2, 1, 3] * 50)
    >>> model.summary()["coef"].exp().round(2).to_list()
    [1.0, 2.0]
    """

    def __init__(
        self,
        family: str = "poisson",
        *,
        power: float | None = None,
        alpha: float | Sequence[float] | None = None,
        l1_ratio: float = 0.9,
        rule: Rule = "min",
        cv: Any = 5,
        n_alphas: int = 50,
        standardize: bool = True,
        categorical: Sequence[str] = (),
        ordered: Sequence[str] = (),
        controls: Sequence[str] = (),
        interactions: Sequence[tuple[str, str]] = (),
        errors: Errors = "robust",
        bootstrap: Scheme | None = None,
        n_bootstrap: int = 500,
        confidence: float = 0.95,
        random_state: int | None = 0,
    ) -> None:
        self.family, self.power = family, power
        self.alpha, self.l1_ratio, self.rule = alpha, l1_ratio, rule
        self.cv, self.n_alphas, self.standardize = cv, n_alphas, standardize
        self.categorical, self.ordered = categorical, ordered
        self.controls, self.interactions = controls, interactions
        self.errors, self.bootstrap, self.n_bootstrap = errors, bootstrap, n_bootstrap
        self.confidence, self.random_state = confidence, random_state

    def fit(
        self,
        X: Any,
        y: Any,
        exposure: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit the elastic net, and debias it.

        Parameters
        ----------
        X, y, exposure, sample_weight, groups, offset
            As for `ElasticNetGLM.fit`. With `groups`, errors are clustered by customer.

        Returns
        -------
        self
        """
        if self.bootstrap == "residual" and groups is not None:
            raise BookError("Residuals cannot be resampled by customer. Use bootstrap='pairs'.")
        data, splits = self._read(X, y, exposure, sample_weight, groups, offset)
        sample = self._sample(data)
        terms = sample.terms
        penalised = terms.steps_to_levels @ self._penalise(sample, splits)[1]
        fit = debias(sample, penalised, self.errors)
        self._estimate, self._selected = without_rows(fit.estimate), penalised != 0
        self._factor_tests = Deferred(fit.factor_tests)
        self._bounds = upper_bounds(sample, fit, self.confidence)
        self._drawn = self.bootstrap and bootstrap_inference(
            fit, self.bootstrap, self.n_bootstrap, self.random_state, self.confidence
        )
        # A level without claims has no finite estimate, so it is predicted as the penalty has it.
        unbounded = np.isfinite(self._bounds) & ~fit.estimate.identified.fitted
        self._keep(terms, np.where(unbounded, penalised, fit.estimate.coef))
        self.penalized_coef_ = (terms.to_raw_units @ penalised)[1:]
        warn(*fit.estimate.identified.remarks(terms))
        if fit.crowding > CROWDING_LIMIT:
            warn(
                f"p²/n is {fit.crowding:.2f}, above {CROWDING_LIMIT}: with so few rows for each "
                "term, intervals may be too short. Use fewer terms."
            )
        return self._end_fit(data.frame)

    def summary(self) -> pl.DataFrame:
        """A row for each term.

        Returns
        -------
        polars.DataFrame
            `feature`, `coef`, `std_error`, `ci_lower`, `ci_upper`, `pvalue`, `status`, `selected`
            and the `claims` in its level. One with none has only `ci_upper`, a one-sided bound.
        """
        check_is_fitted(self)
        found = self._drawn or self._estimate.inference(self.confidence)
        return (
            estimate_table(self._estimate, found)
            .with_columns(
                ci_upper=np.fmin(found.upper, self._bounds),
                selected=self._selected,
                claims=found.claims,
            )
            .fill_nan(None)
        )

    def factor_tests(self) -> pl.DataFrame:
        """For each factor and interaction, the test that all its terms are zero.

        Returns
        -------
        polars.DataFrame
            `feature`, `statistic`, `df` and `pvalue`.
        """
        check_is_fitted(self)
        return self._factor_tests.get().rename({"factor": "feature", "p_value": "pvalue"})

    def plot_forest(self) -> "Figure":
        """Each term's relativity and interval."""
        summary = self.summary()
        return plots.forest(relativity_table(self._terms, summary), title="Debiased relativities")
