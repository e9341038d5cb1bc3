"""PostSelectionGLM."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.stats.arrays import Mask, Vector
from insurance_assets.stats.estimators.base import choose, warn
from insurance_assets.stats.estimators.elastic_net import PenalisedModel
from insurance_assets.stats.glm.identify import identify
from insurance_assets.stats.glm.sandwich import critical_value, two_sided
from insurance_assets.stats.penalised.conditional import (
    Condition,
    Tests,
    conditional_tests,
    refit_tests,
)
from insurance_assets.stats.penalised.elastic_net import Rule, random_folds


class PostSelectionGLM(PenalisedModel):
    """Tests and intervals for the terms that an elastic net selected, given that it did.

    Takes `ElasticNetGLM`'s settings, and predicts as it does. `condition` is "selected" (given
    only this term's selection; the full model's coefficient), "active_set" (given the whole
    selection; the selected model's coefficient) or "split" (select on half of the customers,
    test on the rest). An ordered factor's terms are steps between neighbouring levels.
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
        self, X: Any, y: Any, exposure: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """`y` is each row's total. `groups` are customers. Sample weights are not counts."""
        choose("condition", self.condition, ("selected", "active_set", "split"))
        critical_value(self.confidence)
        sample = self._sample(X, y, exposure, sample_weight, groups)
        if self.condition == "split":
            seed = None if self.random_state is None else self.random_state + 1  # not the folds'
            first = random_folds(sample.customers, 2, seed) == 0
            coef = self._penalise(sample.take(first))[1]
            tests = refit_tests(sample.take(~first), coef != 0, self.confidence)
        else:
            net, coef, choice = self._penalise(sample)
            tests = conditional_tests(
                net, self.alpha_, coef, self.condition, self.confidence, choice
            )
        self._tests: Tests = tests
        self._selected: Mask = coef != 0
        self._keep(sample.terms, sample.terms.steps_to_levels @ coef)
        warn(*identify(sample).remarks(sample.terms))
        return self

    def summary(self) -> pl.DataFrame:
        """A row for each term, null unless it was selected and can be tested.

        `naive_pvalue` is the same test without the allowance for selection.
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
