"""The search for a tariff, as users of ElasticNetGLM have it."""

import pickle

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import ShuffleSplit

from benchmarks.accuracy.worlds import motor, territories
from insurance_assets.errors import BookError, DataError
from insurance_assets.stats import ElasticNetGLM
from insurance_assets.stats.design.terms import MISSING, Factor, Terms
from insurance_assets.stats.penalised.corners import Grid, Sides
from insurance_assets.stats.penalised.crossed import Crossed, Curvature

ORDERED = ["age", "vehicle_age", "value"]
WAYS = {"increasing": 1, "decreasing": -1}


def fit(book, columns=None, **settings):
    factors = book.factors.select(columns or pl.all())
    return ElasticNetGLM(**{"cv": 3} | settings).fit(factors, book.total, book.exposure)


def along(model, risks, name, values):
    """The change in each risk's log price from each value to the next."""
    each = pl.concat(risks.with_columns(pl.lit(value).alias(name)) for value in values)
    return np.diff(np.log(model.predict(each)).reshape(len(values), -1), axis=0)


@pytest.fixture(scope="module")
def small():
    return motor(np.random.default_rng(0), 4000)


def test_corners_multiply_as_their_dense_columns_do():
    rng, n = np.random.default_rng(0), 500
    factors = [Factor("a", (*"123456", MISSING), 2, True), *(Factor(k, (*"wxyz",)) for k in "bc")]
    codes = {f.name: rng.integers(len(f.levels), size=n, dtype=np.uint8) for f in factors}
    grids = {g.pair: g for g in (Grid(Sides(factors[0]), Sides(f)) for f in factors[1:])}
    corners = ((("a", "c"), (1, 2)), (("a", "b"), (8, 0)), (("a", "c"), (5, 7)))
    main = Terms(tuple(factors)).design(codes, n, steps=True)
    dense = np.column_stack(
        [main.matvec(unit) for unit in np.eye(main.width)]
        + [
            grids[a, b].first.members[i][codes[a]] * grids[a, b].second.members[j][codes[b]]
            for (a, b), (i, j) in corners
        ]
    )
    design, weight = Crossed(main, grids, codes, corners), rng.random(n)
    coef, gram = rng.normal(size=design.width), dense.T * weight @ dense
    assert_allclose(design.matvec(coef), dense @ coef)
    assert_allclose(design.rmatvec(weight), weight @ dense)
    assert_allclose(design.gram(weight), gram, atol=1e-10)
    grown = Curvature(weight, weight, main.gram(weight)).extended(design)
    assert_allclose(grown.gram, gram, atol=1e-10)
    pair, corner = corners[-1]
    assert grids[pair].sums(design.cells(pair), weight)[corner] == pytest.approx(gram[-1, -1])


def test_a_planted_interaction_is_found_and_priced(small):
    book = motor(np.random.default_rng(0), 30_000, planted=0.8)
    model = fit(book, ordered=ORDERED, steps="fine", tables=2)
    assert model.table_gains_["age", "body"] > 20
    risks = (
        book.factors.head(1).select(pl.all().gather([0, 0])).with_columns(age=pl.Series([25, 50]))
    )
    young, old = along(model, risks, "body", ["car", "van"])[0]
    assert young - old == pytest.approx(0.8, abs=0.25)
    assert model.predict(book.factors, book.exposure).sum() == pytest.approx(book.total.sum(), 1e-4)
    assert len(pickle.dumps(model)) < 2 * len(pickle.dumps(fit(small, **model.get_params())))


def test_a_book_with_no_interaction_gets_no_table_and_prices_any_value(small):
    model = fit(small, ordered=ORDERED, steps="fine", tables=6)
    assert not model.tables_
    assert along(model, small.factors.head(5), "age", [1.5, 18.0]).max() == 0
    again = clone(model).fit(small.factors, small.total, small.exposure)
    assert_allclose(pickle.loads(pickle.dumps(again)).coef_, model.coef_)


def test_the_rest_is_fitted_around_a_fixed_factor_as_by_statsmodels(small):
    given = {"car": 1.0, "van": 2.0}
    model = fit(small, ["age", "vehicle_age", "body"], alpha=1e-10, fixed={"body": given})
    design = sm.add_constant(small.factors["age", "vehicle_age"].to_numpy())
    offset = np.log(small.exposure * small.factors["body"].replace_strict(given).to_numpy())
    plain = sm.GLM(small.total, design, sm.families.Poisson(), offset=offset).fit()
    assert_allclose(model.predict(small.factors[:, [0, 1, 4]], small.exposure), plain.mu, 1e-3)
    assert model.alpha_ == 1e-10


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    age=st.sampled_from(list(WAYS)),
    value=st.sampled_from(list(WAYS)),
    planted=st.sampled_from([-2.0, 1.5]),
    override=st.floats(0.3, 3),
    costs=st.booleans(),
)
def test_constraints_hold_for_every_risk(seed, age, value, planted, override, costs):
    book = motor(np.random.default_rng(seed), 8000, planted, costs=costs)
    model = fit(
        book,
        ["age", "value", "region", "body"],
        ordered=["age"],
        steps="fine",
        tables=2,
        monotone={"age": age, "value": value},
        level_groups={"region": {"AB": ["A", "B"]}},
        override={"region": {"C": override}},
        **{"family": "tweedie", "power": 1.5} if costs else {},
    )
    risks = book.factors.drop("vehicle_age").head(30)
    assert (WAYS[age] * along(model, risks, "age", np.arange(10.0, 95))).min() > -1e-9
    assert (WAYS[value] * along(model, risks, "value", [1e2, 1e4, 1e6])).min() > -1e-9
    same, imposed = along(model, risks, "region", ["A", "B", "C"])
    assert_allclose(same, 0, atol=1e-12)
    assert_allclose(imposed, np.log(override), atol=1e-9)
    if not costs:
        expected = model.predict(book.factors.drop("vehicle_age"), book.exposure).sum()
        assert expected == pytest.approx(book.total.sum(), rel=1e-3)


@pytest.mark.parametrize(("shape", "place"), [("district", "district"), ("smooth", ("x", "y"))])
def test_a_new_level_is_priced_by_where_it_is(shape, place):
    book, effects = territories(np.random.default_rng(0), shape, 300, 20_000)
    columns = ["postcode", *([place] if isinstance(place, str) else place)]
    model = fit(book, columns, credibility={"postcode": place})
    known = book.factors[columns].unique("postcode", maintain_order=True)
    rates = model.predict(known.with_columns(postcode=pl.lit(-1)))
    assert np.corrcoef(np.log(rates), effects[known["postcode"]])[0, 1] > 0.6
    assert model.credibility_["postcode"]["weight"].is_between(0, 1).all()
    assert not model.term_names_


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monotone": {"region": "increasing"}}, "'region' is text"),
        ({"monotone": {"agee": "increasing"}}, "no column 'agee'"),
        ({"fixed": {"body": {"car": 1}}}, "no relativity for the level 'van'"),
        ({"override": {"body": {"bus": 2}}}, "'bus', which is not a level of 'body'"),
        ({"override": {"body": {"car": 2, "van": 3}}}, "No level of 'body' is left"),
        ({"override": {"body": {"van": 2}}, "controls": ["body"]}, "'body' is a control"),
        (
            {"override": {"age": {20: 2, 30: 3}}, "monotone": {"age": "decreasing"}},
            "'age' is monotone decreasing",
        ),
        (
            {"level_groups": {"region": {"X": ["A", "C"]}}, "ordered": ["age"], "alpha": 0},
            "above 0",
        ),
        ({"level_groups": {"age": {"X": [20, 30]}}, "ordered": ["age"]}, "next to each other"),
        ({"credibility": {"region": "body"}}, "in more than one 'body'"),
        ({"tables": 1, "cv": ShuffleSplit(2, random_state=0)}, "tests each row once"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(small, settings, message):
    with pytest.raises((BookError, DataError), match=message):
        fit(small, **settings)
