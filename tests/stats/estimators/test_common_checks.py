"""scikit-learn's own checks of an estimator."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from insurance_assets.stats import (
    BoulevardEBM,
    DebiasedGLM,
    DoubleGLM,
    ElasticNetGLM,
    PostSelectionGLM,
)

DECLARED = {
    "check_fit1d": "A vector is read as one column, which the release allowed.",
    "check_estimators_empty_data_messages": "With no columns, the intercept alone is fitted.",
}
NOT_COUNTS = {
    f"check_sample_weight_equivalence_on_{kind}_data": (
        "A sampling weight is not a count: repeating a row tells more about the dispersion."
    )
    for kind in ("dense", "sparse")
}
QUICK = {"n_alphas": 4, "cv": 2}


@pytest.mark.filterwarnings("ignore::insurance_assets.errors.InferenceWarning")
@parametrize_with_checks(
    [
        ElasticNetGLM(**QUICK),
        DebiasedGLM(**QUICK),
        PostSelectionGLM(**QUICK),
        DoubleGLM(),
        BoulevardEBM(max_bins=8),
    ],
    expected_failed_checks=lambda e: DECLARED if hasattr(e, "alpha") else DECLARED | NOT_COUNTS,
)
def test_scikit_learn_check(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check is skipped
    check(estimator)
