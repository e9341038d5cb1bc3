"""PostSelectionGLM."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.stats.arrays import Mask, Vector
from insurance_assets.stats.estimators.folds import among
from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.estimators.penalised import PenalisedModel
from insurance_assets.stats.glm.identify import identify
from insurance_assets.stats.glm.sandwich import two_sided
from insurance_assets.stats.penalised.conditional import (
    Condition,
    Tests,
    conditional_tests,
    refit_tests,
)
from insurance_assets.stats.penalised.elastic_net import Rule, random_folds


class PostSelectionGLM(PenalisedModel):
    """Tests and intervals for the terms that an elastic net selected, given that it did.

    It predicts as `ElasticNetGLM` does. An ordered factor's terms are steps between neighbours.

    Parameters
    ----------
    family, power, alpha, l1_ratio, rule, cv, n_alphas, standardize
        As for `ElasticNetGLM`.
    categorical, ordered, controls, interactions, random_state
        As for `ElasticNetGLM`.
    condition : {"selected", "active_set", "split"}, default "selected"
        Given only this term's selection, for its coefficient in the full model; given the whole
        selection, for that in the selected model; or select on half of the customers, and test on
        the rest.
    confidence : float, default 0.95
        The intervals' coverage.

    Attributes
    ----------
    intercept_, coef_, term_names_, alpha_, power_, path_
        As for `ElasticNetGLM`.
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    References
    ----------
    Lee, Sun, Sun and Taylor (2016), Exact post-selection inference, with application to the lasso.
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
        condition: Condition | Literal["split"] = "selected",
        confidence: float = 0.95,
        random_state: int | None = 0,
    ) -> None:
        self.family, self.power = family, power
        self.alpha, self.l1_ratio, self.rule = alpha, l1_ratio, rule
        self.cv, self.n_alphas, self.standardize = cv, n_alphas, standardize
        self.categorical, self.ordered = categorical, ordered
        self.controls, self.interactions = controls, interactions
        self.condition, self.confidence, self.random_state = condition, confidence, random_state

    def fit(
        self,
        X: Any,
        y: Any,
        exposure: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit the elastic net, and test what it selected.

        Parameters
        ----------
        X, y, exposure, sample_weight, groups, offset
            As for `ElasticNetGLM.fit`. With `groups`, errors are clustered by customer.

        Returns
        -------
        self
        """
        data, splits = self._read(X, y, exposure, sample_weight, groups, offset)
        sample = self._sample(data)
        if self.condition == "split":
            seed = self.random_state
            seed = seed + 1 if isinstance(seed, int | np.integer) else seed  # not the folds'
            first = random_folds(sample.customers, 2, seed) == 0
            coef = self._penalise(sample.take(first), splits and among(splits, first))[1]
            tests = refit_tests(sample.take(~first), coef != 0, self.confidence)
        else:
            net, coef, choice = self._penalise(sample, splits)
            if self._chooses_penalty and choice is None and self.condition == "selected":
                warn(
                    "cv does not test each row once, so the tests take the penalty as fixed, and "
                    "may be too eager where effects are weak. Use folds, or condition='split'."
                )
            tests = conditional_tests(
                net, self.alpha_, coef, self.condition, self.confidence, choice
            )
        self._tests: Tests = tests
        self._selected: Mask = coef != 0
        self._keep(sample.terms, sample.terms.steps_to_levels @ coef)
        warn(*identify(sample).remarks(sample.terms))
        return self._end_fit(data.frame)

    def summary(self) -> pl.DataFrame:
        """A row for each term, null unless it was selected and has the claims to be tested.

        Returns
        -------
        polars.DataFrame
            `feature`, `coef`, `std_error`, `ci_lower`, `ci_upper`, `pvalue`, `selected`, and
            `naive_pvalue`: the same test without the allowance for selection.
        """
        check_is_fitted(self)
        tests = self._tests

        def by_term(values: Vector) -> Vector:
            spread = np.full(len(self._selected), np.nan)
            spread[tests.positions] = values
            return spread[1:]

        return pl.DataFrame(
            {
                "feature": pl.Series(self.term_names_, dtype=pl.String),
                "coef": by_term(tests.coef),
                "std_error": by_term(tests.std_error),
                "ci_lower": by_term(tests.lower),
                "ci_upper": by_term(tests.upper),
                "pvalue": by_term(tests.p_value),
                "naive_pvalue": by_term(two_sided(tests.coef, tests.std_error)),
                "selected": self._selected[1:],
            }
        ).fill_nan(None)
