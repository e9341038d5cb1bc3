"""Estimators and scorers. Each is imported when first used, as numba and scikit-learn are slow."""

from importlib import import_module
from typing import Any

_MODULES = {
    "BoulevardEBM": "estimators.boulevard",
    "ControlFunctionGLM": "estimators.control_function",
    "DebiasedGLM": "estimators.debiased",
    "DevianceScorer": "estimators.scoring",
    "DoubleGLM": "estimators.double_glm",
    "DualSelectionDML": "estimators.dual_selection",
    "ElasticNetGLM": "estimators.elastic_net",
    "GiniScorer": "estimators.scoring",
    "Heckman": "estimators.heckman",
    "PostSelectionGLM": "estimators.post_selection",
    "SelectionCorrectedElasticity": "estimators.elasticity",
}

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
