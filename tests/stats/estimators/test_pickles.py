import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from polars.testing import assert_frame_equal

from insurance_assets.errors import BookError

TABLES = (
    "summary",
    "factor_tests",
    "test_constant_dispersion",
    "significance_table",
    "market_mean",
    "sensitivity",
)


def test_a_pickle_holds_no_x_and_every_method_still_works(case):
    model, X = case.fit(), case.arguments["X"]
    pickled = pickle.dumps(model)
    values = X["value"].to_numpy()
    assert sum(value.tobytes() in pickled for value in values) < 10  # but for the edges of bins
    restored, fresh = pickle.loads(pickled), case.fit()
    for name in (name for name in TABLES if hasattr(model, name)):
        assert_frame_equal(getattr(restored, name)(), getattr(fresh, name)())
    if hasattr(model, "predict"):
        assert_array_equal(restored.predict(X), fresh.predict(X))
    if hasattr(model, "residuals"):
        assert_array_equal(restored.residuals(), fresh.residuals())


def test_a_pickle_does_not_grow_with_the_rows(case, case_of):
    name = type(case.make()).__name__
    small, large = case.fit(), case_of(name, 2400).fit()
    if name in ("DoubleGLM", "SelectionCorrectedElasticity"):
        small, large = small.drop_rows(), large.drop_rows()
    assert len(pickle.dumps(large)) < len(pickle.dumps(small)) + 200


@pytest.mark.parametrize(
    ("name", "method"),
    [("DoubleGLM", "residuals"), ("SelectionCorrectedElasticity", "sensitivity")],
)
def test_what_needs_the_dropped_rows_says_so(case_of, name, method):
    model = case_of(name).fit().drop_rows()
    assert np.isfinite(model.summary()["coef"].to_numpy()).all()
    with pytest.raises(BookError, match="drop_rows"):
        getattr(model, method)()
