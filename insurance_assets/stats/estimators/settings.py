"""What each setting of an estimator may be. A name means the same in all of them."""

from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from insurance_assets.errors import BookError, suggestion
from insurance_assets.stats.estimators.inputs import warn

POWERS = {
    "gaussian": 0.0,
    "poisson": 1.0,
    "negative_binomial": 1.0,
    "gamma": 2.0,
    "inverse_gaussian": 3.0,
}
PRICING_FAMILIES = ("poisson", "gamma", "tweedie")
MOST_BINS = 256  # a bin's code is a byte

_Rule = tuple[Callable[[Any], bool], str]


def _number(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _whole(least: int, most: float = np.inf) -> _Rule:
    span = f"{least} or more" if most == np.inf else f"from {least} to {most}"
    return lambda v: isinstance(v, Integral) and least <= int(v) <= most, f"be {span}, and whole"


def _optional(rule: _Rule) -> _Rule:
    return lambda v: v is None or rule[0](v), rule[1]


def _listed(value: Any) -> bool:
    # Text is a collection too, of letters, which is right only for a name of one letter.
    return isinstance(value, Collection) and not (isinstance(value, str) and len(value) > 1)


def _names(value: Any) -> bool:
    return _listed(value) and all(isinstance(name, str) for name in value)


def _pairs(value: Any) -> bool:
    return _listed(value) and all(
        _names(pair) and len(pair) == len(set(pair)) == 2 for pair in value
    )


def _penalties(value: Any) -> bool:
    grid = np.array(value, object)
    return grid.ndim < 2 and grid.size > 0 and all(_number(a) and a >= 0 for a in grid.flat)


def _folds(value: Any) -> bool:
    if isinstance(value, Collection):
        return _listed(value) and all(_listed(split) and len(split) == 2 for split in value)
    return _whole(2)[0](value) or hasattr(value, "split") or isinstance(value, Iterable)


def _seed(value: Any) -> bool:
    return _whole(0)[0](value) or isinstance(value, np.random.Generator | np.random.RandomState)


def _directions(value: Any) -> bool:
    return isinstance(value, Mapping) and all(
        way in ("increasing", "decreasing") for way in value.values()
    )


def _each(value: Any, rule: Callable[[Any], bool]) -> bool:
    return isinstance(value, Mapping) and all(map(rule, value.values()))


def _relativities(value: Any) -> bool:
    return _each(value, lambda given: _each(given, lambda v: _number(v) and v > 0))


def _places(value: Any) -> bool:
    return _each(value, lambda place: isinstance(place, str | None) or _pairs([place]))


def _groups(value: Any) -> bool:
    return _each(value, lambda groups: _each(groups, _listed) and _names(groups))


_RELATIVITIES = _optional((_relativities, "map columns to {level: a relativity above 0}"))
_FLAG: _Rule = lambda v: isinstance(v, Integral | np.bool_) and v in (0, 1), "be True or False"
_SHARE: _Rule = lambda v: _number(v) and 0 < v < 1, "lie between 0 and 1"
_NAMES: _Rule = _names, "be a list of columns' names"
_MODEL: _Rule = lambda v: isinstance(v, str) or _names(v), "be a list of columns or a formula"
_RULES: dict[str, _Rule] = {
    "alpha": _optional((_penalties, "be zero or more, or a list of such penalties")),
    "boosted": _FLAG,
    "categorical": _NAMES,
    "clip_quantile": (lambda v: _number(v) and 0 <= v < 1, "be at least 0 and under 1"),
    "confidence": (_SHARE[0], "lie between 0 and 1, such as 0.95"),
    "controls": _NAMES,
    "credibility": _optional((_places, "map columns to None, a parent, or two coordinates")),
    "cut_probability": _optional(_SHARE),
    "cv": (_folds, "be 2 or more folds, a splitter, or a list of (train, test) rows"),
    "dispersion": _optional(_MODEL),
    "fixed": _RELATIVITIES,
    "interactions": (_pairs, "be a list of pairs of different columns"),
    "l1_ratio": (lambda v: _number(v) and 0 <= v <= 1, "lie from 0 to 1"),
    "level_groups": _optional((_groups, "map columns to {a group's name: its levels}")),
    "log_price": _FLAG,
    "max_bins": _whole(2, MOST_BINS),
    "mean": _optional(_MODEL),
    "monotone": _optional((_directions, "map columns to 'increasing' or 'decreasing'")),
    "n_alphas": _whole(1),
    "n_bootstrap": _whole(2),
    "n_estimators": _optional(_whole(1)),
    "ordered": _NAMES,
    "override": _RELATIVITIES,
    "power": _optional((_number, "be a number")),
    "random_state": _optional((_seed, "be a whole number from 0 up, or None")),
    "standardize": _FLAG,
    "tables": _whole(0),
    "theta": _optional((_number, "be a number")),
}
_CHOICES: dict[str, tuple[str | None, ...]] = {
    "bootstrap": (None, "pairs", "multiplier", "residual"),
    "condition": ("selected", "active_set", "split"),
    "errors": ("robust", "model"),
    "estimand": ("ate", "atet"),
    "link": (None, "log", "identity", "inverse"),
    "method": ("ml", "reml"),
    "rule": ("min", "1se"),
    "steps": ("bands", "fine"),
}


def check_settings(estimator: BaseEstimator) -> None:
    """Raise a `BookError`, which is a `ValueError`, for the first setting that is wrong."""
    for name, value in estimator.get_params(deep=False).items():
        if name in _CHOICES:
            choose(name, value, _CHOICES[name])
        elif name in _RULES and not _RULES[name][0](value):
            raise BookError(f"{name} must {_RULES[name][1]}, not {value!r}.")


def choose(name: str, value: Any, allowed: Collection[str | None]) -> None:
    """Raise a `BookError` unless the value is one of those allowed."""
    if not (isinstance(value, str | None) and value in allowed):
        nearest = suggestion(value, filter(None, allowed)) if isinstance(value, str) else ""
        raise BookError(f"{name} is {value!r}, but must be one of {list(allowed)}.{nearest}")


def variance_power(
    family: str, power: float | None, allowed: Collection[str], default: float | None = None
) -> float:
    """The family's power. A Tweedie's that is still to be estimated starts at 1.5.

    Parameters
    ----------
    family, power
        The estimator's settings.
    allowed : collection of str
        The families that it fits.
    default : float, optional
        Its default `power`, which the user did not choose and is not warned about.
    """
    choose("family", family, allowed)
    if family != "tweedie":
        if power not in (None, default, POWERS[family]):
            warn(f"power={power} is ignored, as family is {family!r}. It is for 'tweedie' alone.")
        return POWERS[family]
    if power is not None and not 1 < power < 2:
        raise BookError(f"A Tweedie power must lie between 1 and 2, not {power}.")
    return power or 1.5
