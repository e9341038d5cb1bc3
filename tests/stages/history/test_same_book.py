"""One book, kept in different ways, gives one answer."""

import csv
from collections import defaultdict
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from insurance_assets.simulate.history import AS_AT
from tests.histories import BASES, LIABILITY, history_book, liability
from tests.support import computed

RESPONSES = ("frequency", "severity", "pure_premium")
RELATIVITIES = [f"{response}/relativities" for response in RESPONSES]
MODELS = {"tweedie_power": 1.5, "folds": 3}


@pytest.fixture(scope="module")
def extract():
    return liability(1_200, truth=replace(LIABILITY, frequency=0.3))


def prepared_by_hand(folder, last):
    """A row for each term, by the standard library alone."""
    with open(folder / "quotes.csv") as terms, open(folder / "claims.csv") as movements:
        terms, movements = list(csv.DictReader(terms)), list(csv.DictReader(movements))
    claims = defaultdict(lambda: defaultdict(float))
    for row in movements:
        if date.fromisoformat(row["paid_on"]) <= last:
            claims[row["policy_id"]][row["claim_id"], row["loss_date"]] += float(row["paid"])
    for term in terms:
        end = min(date.fromisoformat(term["expiry"]), last + timedelta(1))
        own = [
            cost
            for (_, loss), cost in claims[term["policy_id"]].items()
            if term["inception"] <= loss < term["expiry"] and cost > 0
        ]
        years = (end - date.fromisoformat(term["inception"])).days / 365
        term.update(years=years, count=len(own), cost=sum(own))
    return pd.DataFrame(terms).query("years > 0")


def test_a_history_gives_the_relativities_of_an_independent_script(tmp_path, extract):
    last, plain = date(2025, 3, 31), {"development": None, "trend": None, "models": MODELS}
    book = history_book(tmp_path, extract.terms, extract.movements, **plain)
    outputs, rows = computed(book, *RELATIVITIES, as_of=last), prepared_by_hand(tmp_path, last)
    log = sm.families.links.Log()
    for key, total, size, family in (
        (RELATIVITIES[0], "count", "years", sm.families.Poisson()),
        (RELATIVITIES[1], "cost", "count", sm.families.Gamma(log)),
        (RELATIVITIES[2], "cost", "years", sm.families.Tweedie(log, 1.5)),
    ):
        own, ours = rows[rows[size] > 0], outputs[key].table.filter(status="estimated")
        design = np.column_stack(
            [np.ones(len(own)), *(own[f] == level for f, level in ours["factor", "level"].rows())]
        )
        fit = sm.GLM(own[total] / own[size], design, family, var_weights=own[size]).fit(tol=1e-12)
        assert ours.height == sum(rows[name].nunique() - 1 for name in BASES)
        found = [outputs[key].headlines["base_estimate"], *ours["relativity"]]
        assert found == pytest.approx(np.exp(fit.params).tolist(), rel=1e-6)


def results(folder, terms, movements, trended):
    book = history_book(
        folder, terms, movements, models=MODELS, **({} if trended else {"trend": None})
    )
    outputs = computed(book, *RELATIVITIES)
    return {
        "modelled": outputs["experience"].table["exposure", "claim_count", "claim_amount"].sum(),
        "development": outputs["development"].table["share", "std_error"],
        **({"trend": outputs["trend"].table["rate"]} if trended else {}),
        **{key: outputs[key].table["relativity"] for key in RELATIVITIES},
    }, outputs[RELATIVITIES[2]].table["std_error"].fill_null(0)


@pytest.fixture(scope="module", params=[False, True], ids=["developed", "developed and trended"])
def trended(request):
    return request.param


@pytest.fixture(scope="module")
def whole(tmp_path_factory, extract, trended):
    return results(tmp_path_factory.mktemp("whole"), extract.terms, extract.movements, trended)


@settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), share=st.floats(0.2, 1))
def test_splitting_terms_and_payments_in_two_changes_nothing(
    tmp_path_factory, extract, trended, whole, seed, share
):
    rng, terms, movements = np.random.default_rng(seed), extract.terms, extract.movements
    length = (terms["expiry"] - terms["inception"]).dt.total_days().to_numpy()
    day = pl.Series(terms["inception"].to_numpy() + rng.integers(1, np.maximum(length, 2)))
    cut = (day < terms["expiry"]) & (day <= AS_AT) & pl.Series(rng.random(len(day)) < share)
    first, second = terms.with_columns(expiry=day), terms.with_columns(inception=day)
    terms = pl.concat([terms.filter(~cut), first.filter(cut), second.filter(cut)])
    part = (movements["paid"] * rng.random(movements.height)).round(2)
    cut = pl.Series(rng.random(movements.height) < share)
    parts = (movements.with_columns(paid=paid) for paid in (part, pl.col("paid") - part))
    movements = pl.concat([movements.filter(~cut), *(half.filter(cut) for half in parts)])

    shuffled = (rows.sample(fraction=1, shuffle=True, seed=seed) for rows in (terms, movements))
    (before, error), (after, _) = (
        whole,
        results(tmp_path_factory.mktemp("split"), *shuffled, trended),
    )
    if trended:
        # A Tweedie fit weights a row by its mean, and under a trend the two halves' means differ.
        moved = (after.pop(RELATIVITIES[2]) / before[RELATIVITIES[2]]).log().abs()
        assert (moved <= 0.05 * error).all()
    for name, table in after.items():
        np.testing.assert_allclose(table, before[name], 1e-6, 1e-9, err_msg=name)
