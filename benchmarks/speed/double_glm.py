"""A Gamma double GLM by REML, with 50 terms for the mean, against insurance-dispersion."""

import numpy as np
import polars as pl

from benchmarks.speed.timing import contend, require

ROWS = 1_000_000
LEVELS = {"region": 20, "brand": 12, "age": 10, "cover": 6, "channel": 3}
NUMBERS = ("value", "mileage", "power", "weight")
DISPERSION = ("cover", "channel")


def claims():
    rng = np.random.default_rng(0)
    codes = {name: rng.integers(size, size=ROWS) for name, size in LEVELS.items()}
    numbers = {name: rng.standard_normal(ROWS) for name in NUMBERS}
    eta = sum(rng.normal(0, 0.2, LEVELS[name])[code] for name, code in codes.items())
    mean = 2_500 * np.exp(eta + 0.1 * sum(numbers.values()))
    dispersion = 0.3 * np.exp(0.1 * codes["cover"] + 0.3 * codes["channel"])
    X = pl.DataFrame(codes | numbers).with_columns(
        pl.col(name).cast(pl.String).cast(pl.Enum(list(map(str, range(size)))))
        for name, size in LEVELS.items()
    )
    return X, rng.gamma(1 / dispersion, mean * dispersion), dispersion


def ours():
    from insurance_assets.stats import DoubleGLM

    X, y, _ = claims()
    model, shown = DoubleGLM("gamma", dispersion=DISPERSION), X.head(1000)
    return lambda: (model.fit(X, y).predict(shown), model.predict_dispersion(shown))


def theirs():
    from insurance_dispersion import DGLM, families

    X, y, _ = claims()
    data = X.with_columns(y=y).to_pandas()
    model = DGLM(f"y ~ {' + '.join(X.columns)}", f"~ {' + '.join(DISPERSION)}", families.Gamma())

    def work():
        fitted = model.fit(data)
        return [fitted.predict(data.head(1000), which=part) for part in ("mean", "dispersion")]

    return work


def main():
    own, other, truth = contend(ours, warm_calls=3), contend(theirs), claims()[2][:1000]
    apart = np.abs(own.answer[0] / other.answer[0] - 1).max()
    errors = [np.abs(timing.answer[1] / truth - 1).max() for timing in (own, other)]
    ratio = other.seconds / own.seconds
    print(f"DoubleGLM             {own}; dispersion within {errors[0]:.1%} of the truth")
    print(f"insurance-dispersion  {other}: {ratio:.1f} times ours")
    print(f"  its dispersion within {errors[1]:.1%} of the truth; means within {apart:.2%} of ours")
    require(apart < 0.01 and errors[0] < 0.03, "The fits disagree, or ours misses the truth.")
