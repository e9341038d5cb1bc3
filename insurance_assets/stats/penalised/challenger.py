"""Gradient-boosted trees on a tariff's own rows and folds: a yardstick for what tables miss."""

from typing import Any

import numpy as np

from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.penalised.elastic_net import fold_labels

MOST_CATEGORIES = 255  # scikit-learn's limit
_LEAVES = (4, 16)  # nearly additive, or free to interact; the first fold chooses
_LEARNING_RATE = 0.08  # a slower one needs more trees, and gains little by them
_FEATURE_SHARE = 0.7  # tried at each split, so that one strong factor does not start every tree
_MOST_TREES, _PATIENCE = 2000, 20  # a fold stops long before the first
_CLAIMS_IN_A_LEAF = 20  # on average, so that no leaf prices on a handful


def boosted(
    sample: Sample, features: Matrix, categorical: Mask, folds: Index, new: Matrix, seed: int = 0
) -> Vector:
    """Fit a model for each fold, stopped early on that fold, and average them.

    Parameters
    ----------
    sample : Sample
        The response, weights and offset. Its terms are not used.
    features, new : ndarray
        Rows × features: the sample's, and those to predict. NaN is missing.
    categorical : ndarray of bool
        Which features are codes with no order.
    folds : ndarray
        Each row's fold.
    seed : int

    Returns
    -------
    ndarray
        The linear predictor for `new`, without offsets, balanced on the sample.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor
    from threadpoolctl import threadpool_limits

    # scikit-learn takes no offset, and has no Tweedie loss: Poisson's fits the same mean.
    known, is_gamma = sample.for_buyers(np.zeros(len(sample))), sample.power == 2
    y, weight = sample.y / known, sample.fit_weight * (1 if is_gamma else known)
    unit = np.average(y, weights=weight)
    y, weight = y / unit, weight / weight.mean()

    def fit(fold: int, leaves: int) -> Any:
        held = folds == fold
        return HistGradientBoostingRegressor(
            loss="gamma" if is_gamma else "poisson",
            learning_rate=_LEARNING_RATE,
            max_iter=_MOST_TREES,
            max_leaf_nodes=leaves,
            min_samples_leaf=int(_CLAIMS_IN_A_LEAF * len(y) / np.count_nonzero(y)),
            max_features=_FEATURE_SHARE,
            categorical_features=categorical if categorical.any() else None,
            early_stopping=True,
            n_iter_no_change=_PATIENCE,
            random_state=seed,
        ).fit(
            features[~held],
            y[~held],
            weight[~held],
            X_val=features[held],
            y_val=y[held],
            sample_weight_val=weight[held],
        )

    def at_best(model: Any, rows: Matrix) -> Vector:
        """Without the trees that were grown while waiting for an improvement."""
        best = max(int(np.argmax(model.validation_score_)), 1)
        return next(mean for k, mean in enumerate(model.staged_predict(rows), 1) if k == best)

    usable = [k for k in fold_labels(folds) if y[folds != k].any()]
    with threadpool_limits(1, "openmp"):  # threads sum in no fixed order
        tried = [fit(usable[0], leaves) for leaves in progress(_LEAVES, "size of tree")]
        first = max(tried, key=lambda model: model.validation_score_.max())
        models = [
            first,
            *(fit(k, first.max_leaf_nodes) for k in progress(usable[1:], "further fold")),
        ]
        mean = np.mean([at_best(model, np.vstack([features, new])) for model in models], axis=0)
    expected = sample.fit_weight @ (known * mean[: len(y)])
    return np.log(mean[len(y) :] * (sample.fit_weight @ sample.y) / expected)
