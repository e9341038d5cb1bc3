"""Each contender fits a split's training rows, and tunes itself on them alone."""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.model_selection import KFold

from benchmarks.accuracy.books import Split

_FOLDS = 5
_BOOSTING = {
    "objective": "poisson",
    "learning_rate": 0.08,
    "min_data_in_leaf": 200,
    "feature_fraction": 0.7,
    "deterministic": True,
    "force_col_wise": True,
    "seed": 0,
    "verbose": -1,
}
_LEAVES, _MOST_ROUNDS, _PATIENCE = (4, 16), 3000, 50
_ENOUGH_TO_JUDGE = 100_000  # held-out rows: a large book needs only one of its folds
_GLUM_BANDS, _GLUM_PENALTIES = 20, (1e-3, 3e-4, 1e-4, 3e-5)


@dataclass(frozen=True)
class Fitted:
    """The test rows' claims a year, and how many numbers the model holds."""

    rate: np.ndarray
    size: int
    remark: str = ""


def _folds(split: Split, every_fold: bool = False) -> list[tuple[np.ndarray, np.ndarray]]:
    """On which a peer tunes itself."""
    folds = list(KFold(_FOLDS, shuffle=True, random_state=0).split(split.training["claims"]))
    return folds if every_fold else folds[: math.ceil(_ENOUGH_TO_JUDGE / len(folds[0][1]))]


def flat(split: Split) -> Fitted:
    rate = split.training["claims"].sum() / split.training["exposure"].sum()
    return Fitted(np.full(split.test.height, rate), 1)


def ours(split: Split, steps: str, tables: int) -> Fitted:
    """From a book file, through the pipeline's stages, to the stored tariff's own prices."""
    from insurance_assets.stages.results import prices
    from insurance_assets.tariff import Tariff
    from tests.support import run_stages, write_book

    with tempfile.TemporaryDirectory() as folder:
        book = write_book(
            Path(folder),
            split.training,
            quotes={"id": "id", "exposure": "exposure", "claim_count": "claims"},
            factors=split.factors,
            models={"holdout": 0, "dispersion": []},
            tariff={"steps": steps, "tables": tables},
        )
        outputs = run_stages(book, prices)
    tariff = Tariff.from_json(outputs["prices"].files["tariff.json"])
    rate = tariff.score(split.test.drop("claims"))["frequency"].to_numpy()
    found = outputs["frequency/tariff"]
    return Fitted(rate, found.table.height, f"{found.details['tables'].height} two-way tables")


def lightgbm(split: Split, every_fold: bool = False) -> Fitted:
    """Cross-validation chooses the leaves and the rounds. A postcode enters as its coordinates."""
    import lightgbm as lgb

    labels, rows = split.of_kind("categorical"), pl.concat([split.training, split.test])
    features = rows.select(
        pl.col(labels).rank("dense"), *split.of_kind("ordered"), *split.coordinates
    ).to_numpy()
    claims, exposure = split.training["claims", "exposure"].to_numpy().T
    data = lgb.Dataset(
        features[: len(claims)],
        claims / exposure,
        weight=exposure,
        categorical_feature=list(range(len(labels))),
        free_raw_data=False,
    )
    tried = []
    for leaves in _LEAVES:
        settings, stop = (
            _BOOSTING | {"num_leaves": leaves},
            lgb.early_stopping(_PATIENCE, False, False),
        )
        losses = lgb.cv(settings, data, _MOST_ROUNDS, _folds(split, every_fold), callbacks=[stop])[
            "valid poisson-mean"
        ]
        tried.append((losses[-1], leaves, len(losses)))
    _, leaves, rounds = min(tried)
    model = lgb.train(_BOOSTING | {"num_leaves": leaves}, data, rounds)
    size = sum(tree["num_leaves"] for tree in model.dump_model()["tree_info"])
    return Fitted(
        model.predict(features[len(claims) :]), size, f"{rounds} trees of {leaves} leaves"
    )


def glum(split: Split) -> Fitted:
    """A ridge on every level, and on twenty bands of each number. Folds choose its penalty."""
    from glum import GeneralizedLinearRegressorCV

    rows = pl.concat([split.training, split.test]).select(list(split.factors))
    for name in split.of_kind("ordered"):
        shares = np.linspace(0, 1, _GLUM_BANDS + 1)[1:-1]
        edges = np.unique(np.quantile(split.training[name], shares, method="lower"))
        rows = rows.with_columns(pl.Series(name, np.searchsorted(edges, rows[name])))
    levels = rows.to_pandas().astype("category")
    claims, exposure = split.training["claims", "exposure"].to_numpy().T
    model = GeneralizedLinearRegressorCV(
        family="poisson",
        l1_ratio=0,
        alphas=list(_GLUM_PENALTIES),
        cv=_folds(split),
    ).fit(levels[: len(claims)], claims / exposure, sample_weight=exposure)
    return Fitted(
        model.predict(levels[len(claims) :]), len(model.coef_), f"penalty {model.alpha_:g}"
    )
