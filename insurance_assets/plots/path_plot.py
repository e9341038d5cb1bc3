"""The penalty path: cross-validated deviance, and the coefficients, as the penalty falls."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from insurance_assets.plots.style import ACCENT, INK, PALE, figure, legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RULES = {"min": ("least deviance", "--"), "1se": ("within one standard error", ":")}


def penalty_path(path: pl.DataFrame, coefs: np.ndarray, *, title: str) -> "Figure":
    """Plot the cross-validated deviance, and each coefficient, against the penalty.

    Parameters
    ----------
    path
        Has `penalty`, `cv_deviance`, `std_error` and `rule`.
    coefs
        A row for each penalty, and a column for each term.
    title
        The figure's title.
    """
    from matplotlib.collections import LineCollection

    drawn, axes = figure(1, 2, title=title, size=(9.0, 3.7), left=0.9)
    error, terms = axes
    x = path["penalty"].log10().to_numpy()
    deviance, spread = path["cv_deviance"].to_numpy(), path["std_error"].to_numpy()
    error.fill_between(
        x, deviance - spread, deviance + spread, color=PALE, lw=0, label="one standard error"
    )
    error.plot(x, deviance, color=INK, linewidth=1.4)
    error.ticklabel_format(axis="y", useOffset=False)
    error.set_ylabel("Cross-validated deviance")

    lines = [np.column_stack([x, term]) for term in np.asarray(coefs).T if term.any()]
    terms.add_collection(LineCollection(lines, colors=INK, linewidths=0.6, alpha=0.6))
    terms.autoscale_view()
    terms.set_ylabel("Coefficient")

    rules = path["rule"].cast(pl.String).fill_null("")
    for ax in axes:
        ax.set_xlabel("log₁₀ of the penalty")
        ax.invert_xaxis()
        for rule, (label, dashes) in _RULES.items():
            for at in x[rules.str.contains(rule).to_numpy()]:
                ax.axvline(at, color=ACCENT, linestyle=dashes, linewidth=1.1, label=label)
    legend(drawn)
    return drawn
