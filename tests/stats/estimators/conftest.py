from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest

from insurance_assets import stats

REGRESSIONS = {
    "ElasticNetGLM": partial(stats.ElasticNetGLM, alpha=1e-4),
    "DebiasedGLM": partial(stats.DebiasedGLM, alpha=1e-4),
    "PostSelectionGLM": partial(stats.PostSelectionGLM, alpha=1e-4),
    "DoubleGLM": partial(stats.DoubleGLM, family="poisson", dispersion=[]),
    "BoulevardEBM": partial(stats.BoulevardEBM, max_bins=4),
}
SELECTIONS = {
    "ControlFunctionGLM": stats.ControlFunctionGLM,
    "Heckman": stats.Heckman,
    "SelectionCorrectedElasticity": partial(
        stats.SelectionCorrectedElasticity, boosted=False, cv=2
    ),
    "DualSelectionDML": partial(stats.DualSelectionDML, boosted=False, cv=2),
}


@dataclass
class Case:
    """An estimator, and pandas data for every argument of its fit that has a value a row."""

    make: partial
    arguments: dict

    def fit(self, settings=None, **changed):
        return self.make(**settings or {}).fit(**self.arguments | changed)

    def result(self, settings=None, **changed):
        model = self.fit(settings, **changed)
        if hasattr(model, "summary"):
            return model.summary()["coef"].to_numpy()
        return model.predict(changed.get("X", self.arguments["X"]))


def draw_case(name, rows=800):
    rng = np.random.default_rng(0)
    value, advert, keen, noise = rng.standard_normal((4, rows))
    zone, years = rng.integers(1, 5, rows), rng.integers(30, 366, rows) / 365.25
    count, bound = rng.poisson(years * np.exp(0.3 * value + 0.2 * zone)), advert + keen > -0.5
    amount = np.where(bound, value + noise, np.nan)
    sale = {"instruments": advert, "bound": bound}
    own = {
        "ControlFunctionGLM": {"y": count, "exposure": years, "offset": 0.1 * noise, **sale},
        "Heckman": {"y": amount, **sale},
        "SelectionCorrectedElasticity": {
            "y": count,
            "price": np.exp(0.1 * noise),
            "bound": bound,
            "exposure": years,
        },
        "DualSelectionDML": {
            "y": amount,
            "treatment": rng.random(rows) < 0.5,
            "selections": bound,
            "instruments": advert,
        },
    }.get(name) or {
        "y": count,
        "exposure": years,
        "sample_weight": rng.uniform(1, 2, rows),
        "offset": 0.1 * noise,
    }
    arguments = {k: pd.Series(v, name=k) for k, v in own.items()}
    arguments["X"] = pd.DataFrame({"value": value, "zone": zone.astype(str)})
    arguments["groups"] = pd.Series(np.arange(rows) // 2)
    return Case((REGRESSIONS | SELECTIONS)[name], arguments)


def cases(*names):
    @pytest.fixture(params=names)
    def fixture(request):
        return draw_case(request.param)

    return fixture


case = cases(*REGRESSIONS, *SELECTIONS)
regression = cases(*REGRESSIONS)
penalised = cases("ElasticNetGLM", "DebiasedGLM", "PostSelectionGLM")
predictor = cases(*REGRESSIONS, "ControlFunctionGLM", "Heckman")
log_linear = cases(*REGRESSIONS, "ControlFunctionGLM")
exposed = cases(*REGRESSIONS, "ControlFunctionGLM", "SelectionCorrectedElasticity")
cross_fitted = cases("SelectionCorrectedElasticity", "DualSelectionDML")


@pytest.fixture
def case_of():
    return draw_case
