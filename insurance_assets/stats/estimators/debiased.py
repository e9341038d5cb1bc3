"""DebiasedGLM."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets import plots
from insurance_assets.stats.estimators.base import choose, estimate_table, relativity_table, warn
from insurance_assets.stats.estimators.elastic_net import PenalisedModel
from insurance_assets.stats.glm.bootstrap import Scheme, bootstrap_errors
from insurance_assets.stats.glm.debias import CROWDING_LIMIT, Errors, debias, upper_bounds
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.stats.penalised.elastic_net import Rule

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DebiasedGLM(PenalisedModel):
    """An elastic net with the penalty's bias taken out, and an interval for every term.

    Takes `ElasticNetGLM`'s settings. `errors` is "robust" (clustered if `fit` gets `groups`) or
    "model". `bootstrap` is "pairs", "multiplier" or "residual", for pivot intervals instead.
    """

    def __init__(
        self,
        family: str = "poisson",
        *,
        power: float | None = None,
        alpha: float | Sequence[float] | None = None,
        l1_ratio: float = 0.9,
        rule: Rule = "min",
        cv: int = 5,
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
        self, X: Any, y: Any, exposure: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """`y` is each row's total. `groups` are customers. Sample weights are not counts."""
        choose("errors", self.errors, ("robust", "model"))
        choose("bootstrap", self.bootstrap, (None, "pairs", "multiplier", "residual"))
        critical_value(self.confidence)
        if self.bootstrap == "residual" and groups is not None:
            raise ValueError("Residuals cannot be resampled by customer. Use bootstrap='pairs'.")
        sample = self._sample(X, y, exposure, sample_weight, groups)
        terms = sample.terms
        penalised = terms.steps_to_levels @ self._penalise(sample)[1]
        fit = debias(sample, penalised, self.errors)
        self._fit, self._selected = fit, penalised != 0
        self._bounds = upper_bounds(sample, fit, self.confidence)
        self._draws = None
        if self.bootstrap:
            draws = bootstrap_errors(fit, self.bootstrap, self.n_bootstrap, self.random_state)
            self._draws = draws @ terms.to_raw_units.T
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
        return self

    def summary(self) -> pl.DataFrame:
        """A row for each term. One without claims has only `ci_upper`, a one-sided bound."""
        check_is_fitted(self)
        table = estimate_table(self._fit.estimate, self.confidence)
        if self._draws is not None:
            coef, tail = table["coef"].to_numpy(), (1 - self.confidence) / 2
            low, high = np.quantile(self._draws, [tail, 1 - tail], axis=0)
            beyond = np.minimum(
                (self._draws >= coef).sum(axis=0), (self._draws <= coef).sum(axis=0)
            )
            table = table.with_columns(
                std_error=self._draws.std(axis=0, ddof=1) + 0 * coef,
                ci_lower=coef - high,
                ci_upper=coef - low,
                pvalue=np.minimum(2 * (beyond + 1) / (len(self._draws) + 1), 1) + 0 * coef,
            )
        upper = np.fmin(table["ci_upper"].to_numpy(), self._bounds)
        return table.with_columns(ci_upper=upper, selected=self._selected).fill_nan(None)

    def factor_tests(self) -> pl.DataFrame:
        """For each factor and interaction, the test that all its terms are zero."""
        check_is_fitted(self)
        return self._fit.factor_tests().rename({"factor": "feature", "p_value": "pvalue"})

    def plot_forest(self) -> "Figure":
        """Each term's relativity and interval."""
        return plots.forest(
            relativity_table(self._terms, self.summary()), title="Debiased relativities"
        )
