"""The cross-validated elastic net on freMTPL2 against glum and glmnet, then a whole run.

All three get the same terms, penalties and folds. The peers' time leaves out building their matrix.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy import sparse, special

from benchmarks.speed import french
from benchmarks.speed.timing import COMMAND, Timing, call, contend, require

L1_RATIO, FOLDS = 0.9, 5


def problem():
    factors, claims, exposure = french.policies()
    folds = np.random.default_rng(0).permutation(len(claims)) % FOLDS  # as random_state=0 draws
    return french.banded(factors, exposure), claims, exposure, folds


def ours():
    from insurance_assets.stats import ElasticNetGLM

    X, claims, exposure, _ = problem()
    model = ElasticNetGLM(l1_ratio=L1_RATIO, cv=FOLDS, random_state=0)
    return lambda: model.fit(X, claims, exposure).path_["penalty"].to_numpy()


def glum(alphas):
    from glum import GeneralizedLinearRegressorCV
    from sklearn.model_selection import PredefinedSplit

    X, claims, exposure, folds = problem()
    frame = X.to_pandas()
    model = GeneralizedLinearRegressorCV(
        family="poisson",
        alphas=alphas,
        l1_ratio=L1_RATIO,
        cv=PredefinedSplit(folds),
        drop_first=True,
    )

    def work():
        model.fit(frame, claims / exposure, sample_weight=exposure)
        return model.alpha_, np.append(model.intercept_, model.coef_)

    return work


def glmnet(matrix, claims, exposure, folds, alphas) -> Timing:
    files = {"rows": matrix.row, "columns": matrix.col, "values": matrix.data, "folds": folds}
    files |= {"rate": claims / exposure, "exposure": exposure, "alphas": alphas}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (files | {"l1_ratio": [L1_RATIO]}).items():
            np.asarray(values, float).tofile(Path(folder, name))
        ran = call("Rscript", Path(__file__).with_name("glmnet.R"), folder)
        coefs = np.fromfile(Path(folder, "coefs")).reshape(-1, matrix.shape[1] + 1)
    return Timing(float(ran.answer.split()[-1]), ran.peak_gib, coefs)


def dummy_matrix(X):
    def block(column):
        if not isinstance(column.dtype, pl.Enum):
            return sparse.coo_array(column.to_numpy()[:, None])
        codes = column.to_physical().to_numpy()
        return sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))[:, 1:]

    return sparse.hstack([block(column) for column in X], format="coo")


def objective(mean, coef, alpha, claims, exposure):
    half_deviance = special.kl_div(claims, mean * exposure).sum() / exposure.sum()
    return half_deviance + alpha * (
        L1_RATIO * np.abs(coef).sum() + (1 - L1_RATIO) * coef @ coef / 2
    )


def main():
    from insurance_assets.stats import ElasticNetGLM

    own = contend(ours, warm_calls=3)
    X, claims, exposure, folds = problem()
    matrix, alphas = dummy_matrix(X), own.answer
    print(f"{matrix.shape[0]:,} rows, {matrix.shape[1]} terms, {len(alphas)} penalties")
    print(f"ElasticNetGLM  {own}", flush=True)
    fitted = ElasticNetGLM(l1_ratio=L1_RATIO, cv=FOLDS, random_state=0).fit(X, claims, exposure)

    def report(name, timing, alpha, coef):
        """The peers have no prior on thin levels, and nor has our fit at a given penalty."""
        plain = ElasticNetGLM(l1_ratio=L1_RATIO, alpha=alpha).fit(X, claims, exposure)
        least = objective(plain.predict(X), plain.coef_, alpha, claims, exposure)
        mean = np.exp(coef[0] + matrix @ coef[1:])
        excess = least / objective(mean, coef[1:], alpha, claims, exposure) - 1
        print(
            f"{name:<15}{timing}: {timing.seconds / own.seconds:.1f} times ours; "
            f"our objective over theirs, less one, {excess:.1e}",
            flush=True,
        )
        require(-1e-4 < excess < 1e-7, f"Our fit and {name}'s differ.")

    by_glmnet = glmnet(matrix, claims, exposure, folds, alphas)
    chosen = np.argmin(np.abs(alphas - fitted.alpha_))
    report("cv.glmnet", by_glmnet, fitted.alpha_, by_glmnet.answer[chosen])
    by_glum = contend(partial(glum, alphas))
    print(f"glum chose the penalty {by_glum.answer[0]:.3g}, and we {fitted.alpha_:.3g}")
    report("glum", by_glum, *by_glum.answer)

    with tempfile.TemporaryDirectory() as folder:
        runs = [call(COMMAND, "run", french.BOOK, "--store", Path(folder, name)) for name in "ab"]
    share = runs[1].seconds / by_glum.seconds
    print(f"A whole run    {runs[1]}: {share:.2f} of glum's one fit")
