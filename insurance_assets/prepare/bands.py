"""How a number is shown as a factor: its bands, or a slope's centre and unit."""

import math

import numpy as np

from insurance_assets.stats.design.bands import Spread, band_of, number_label

__all__ = ["band_of", "centre_and_unit", "number_label"]


def centre_and_unit(spread: Spread, log: bool) -> tuple[float, float]:
    """A round value near the median, and a step of the factor that gives a readable relativity."""
    spread = spread.weighted
    if not len(spread.values):
        return 1.0, 1.0
    median = spread.quantile(0.5)
    if log:
        return float(f"{median:.2g}"), 1.0
    if len(spread.values) == 1:
        return median, 1.0
    scale = np.abs(spread.values).max()  # so that squares neither overflow nor vanish
    scaled = spread.values / scale
    mean = np.average(scaled, weights=spread.weights)
    sd = scale * math.sqrt(np.average((scaled - mean) ** 2, weights=spread.weights))
    width = min(sd, spread.quantile(0.75) - spread.quantile(0.25) or sd)
    centre = round(median, -math.floor(math.log10(width / 3)))
    return centre, 1.0 if 0.1 <= sd < 100 else float(f"1e{math.floor(math.log10(sd))}")
