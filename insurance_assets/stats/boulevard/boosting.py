"""Boulevard's boosting itself, round by round. `boulevard` solves for its limit."""

import numpy as np

from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Vector, sum_by
from insurance_assets.stats.boulevard.smoothing import Block
from insurance_assets.stats.glm.solver import Objective

_FIRST_CAP = 0.2  # of the solver's longest step: the first trees all move at once


def boost(objective: Objective, blocks: list[Block], rounds: int, seed: int | None) -> Vector:
    """f ← ((b − 1)/b) f + t/b. Under a log link a leaf's step is capped, less so each round."""
    rng, coef = np.random.default_rng(seed), objective.first_guess()
    level, effects = coef[0], [np.zeros(len(block.weight)) for block in blocks]
    for b in progress(range(1, rounds + 1), "round"):
        gradient = objective.at(coef).gradient
        cap = _FIRST_CAP * objective.loss.longest_step * np.sqrt(b)
        level += np.clip(gradient[0] / blocks[0].weight.sum(), -cap, cap) / np.sqrt(b)
        coef = np.append(level, np.zeros(len(coef) - 1))
        for block, f in zip(blocks, effects, strict=True):
            others = gradient[block.positions]
            score = np.append(gradient[0] - others.sum(), others)
            leaf = block.trees.draw(rng, block.q)
            held = sum_by(leaf, block.weight)
            step = np.clip(sum_by(leaf, score) / held, -cap, cap)
            tree = (sum_by(leaf, block.weight * f) / held + step)[leaf]
            f += (tree - np.average(tree, weights=block.weight) - f) / b
            coef[0] += f[0]
            coef[block.positions] = f[1:] - f[0]
    return coef
