"""A factor's levels as random effects: a Gaussian field with a sparse precision.

The prior is a ridge on each node and on the difference across each edge. Alone, a level has no
edge. Within a parent, the parents are further nodes, and each level has an edge to its own. Over
coordinates, it has an edge to each of its nearest neighbours (Leroux, Lei and Breslow 2000).
Precisions are in the units of half the deviance, so a ridge is Bühlmann's k.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse, spatial, special
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

from insurance_assets.progress import phase
from insurance_assets.stats.arrays import Index, Matrix, Vector, sum_by
from insurance_assets.stats.credibility.moments import buhlmann_straub
from insurance_assets.stats.glm.sample import Sample

NEIGHBOURS = 6  # the mean number of regions that border one on any map
_DRAWS = 400  # they leave an error of under 4% in a standard deviation
_DRAWS_AT_ONCE = 50  # 80 MB at 50,000 levels
# On the log scale, about the moments' k. Past these a strength is as good as zero or infinite.
_SEARCHED = (-4.0, 7.0)
_FIRST_REACH = 1.5  # of the first simplex on that scale, where there is no earlier estimate
# Strengths that are within a third, or half a unit of deviance, price alike.
_ALIKE_LOGS, _ALIKE_DEVIANCE = 0.3, 0.5
# The same scale, where only an interval is at stake: a tenth is under 3% of its width.
_OTHER_RIDGES = np.linspace(-3, 3, 61)
# Of conjugate gradients. A step that is right to 1% gains all but 0.01% of what an exact one would.
_ROUGH_STEP, _MOST_ITERATIONS = 1e-2, 500
_LEAST_DISPERSION = 1e-9  # of a row's weight, so that data with no noise still has a prior


@dataclass(frozen=True)
class Credibility:
    """A credibility factor.

    Attributes
    ----------
    codes : ndarray
        Each row's level.
    size : int
        The number of levels.
    parents : ndarray, optional
        Each level's parent, numbered from 0.
    sites : ndarray, optional
        Each level's two coordinates; NaN where they are unknown.
    """

    codes: Index
    size: int
    parents: Index | None = None
    sites: Matrix | None = None

    @property
    def nodes(self) -> int:
        """The levels, and then the parents."""
        return self.size + (0 if self.parents is None else int(self.parents.max()) + 1)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Edges × nodes, with 1 and −1 at each edge's ends."""
        ends = np.empty((0, 2), int)
        if self.parents is not None:
            ends = np.column_stack([np.arange(self.size), self.size + self.parents])
        elif self.sites is not None:
            ends = _neighbours(self.sites)
        edges = np.repeat(np.arange(len(ends)), 2)
        entries = np.tile([1.0, -1.0], len(ends)), (edges, ends.ravel())
        return sparse.csr_array(entries, shape=(len(ends), self.nodes))

    @cached_property
    def laplacian(self) -> sparse.csc_array:
        return sparse.csc_array(self.incidence.T @ self.incidence)

    @cached_property
    def elimination_order(self) -> Index:
        """An order of the nodes in which every precision has a sparse factorisation."""
        return np.argsort(_factorised(self.laplacian + sparse.eye_array(self.nodes)).perm_c)

    def ridges(self, ridge: float, tie: float) -> Vector:
        """Each node's. A level with no site is tied to the mean as others are to neighbours."""
        if self.parents is not None:
            return np.where(np.arange(self.nodes) < self.size, 0.0, ridge)
        if self.sites is None:
            return np.full(self.size, ridge)
        return np.where(np.isnan(self.sites).any(axis=1), ridge + tie * NEIGHBOURS, ridge)


@dataclass(frozen=True)
class Field:
    """A factor with the strengths of its prior: `ridge` on a node, and `tie` across an edge."""

    factor: Credibility
    ridge: float
    tie: float
    dispersion: float

    @classmethod
    def estimate(
        cls, factor: Credibility, ratios: Vector, weights: Vector, near: "Field | None" = None
    ) -> "Field":
        """From each row's actual over expected, where the expectation leaves this factor out.

        Alone, the ridge is the moments' (Ohlsson 2008). With edges, the two strengths maximise
        the normal likelihood of the levels' ratios, in a search that starts from `near`.
        """
        moments = buhlmann_straub(factor.codes, ratios, weights, factor.size)
        volume = moments.weights
        mean = volume @ moments.means / volume.sum()
        within = max(moments.within / mean**2, _LEAST_DISPERSION * weights.mean())
        # An estimate of zero would claim that every level is known exactly. So it is at least half
        # of its own standard error where levels do not differ.
        least = within * np.sqrt(np.count_nonzero(volume) / 2) / volume.sum()
        ridge = within / np.log1p(max(moments.between / mean**2, least))
        if not factor.incidence.shape[0]:
            return cls(factor, ridge, 0.0, within)
        weight = np.pad(volume, (0, factor.nodes - factor.size))
        score = weight * np.pad(moments.means / mean - 1, (0, factor.nodes - factor.size))
        # Within a parent, a level's own variance keeps the same floor as it has alone.
        strongest = np.log(within / least / ridge) if factor.sites is None else np.inf
        return cls(factor, ridge, ridge, within)._likeliest(weight, score, strongest, near)

    @phase("estimating credibility")
    def _likeliest(
        self, weight: Vector, score: Vector, strongest: float, near: "Field | None"
    ) -> "Field":
        """Nelder–Mead on the logs of the strengths over these. `strongest` bounds the tie's."""
        own, order = np.array([self.ridge, self.tie]), self.factor.elimination_order
        laplacian, weight, score = (
            self.factor.laplacian[order][:, order],
            weight[order],
            score[order],
        )

        def deviance(logs: Vector) -> float:
            ridge, tie = own * np.exp(logs)
            ridges = self.factor.ridges(ridge, tie)[order]
            prior, posterior = (
                _factorised(tie * laplacian + sparse.diags_array(diagonal), ordered=True)
                for diagonal in (ridges, ridges + weight)
            )
            fitted = score @ posterior.solve(score) / self.dispersion
            return _log_det(posterior) - _log_det(prior) - fitted

        low, high = np.transpose([_SEARCHED, (_SEARCHED[0], np.clip(strongest, 0, _SEARCHED[1]))])
        start, reach = np.zeros(2), _FIRST_REACH
        if near:
            start, reach = (
                np.clip(np.log(np.array([near.ridge, near.tie]) / own), low, high),
                _ALIKE_LOGS,
            )
        simplex = [start, *start + np.diag(np.where(start - reach < low, reach, -reach))]
        best = optimize.minimize(
            deviance,
            start,
            method="Nelder-Mead",
            bounds=optimize.Bounds(low, high),
            options={"xatol": _ALIKE_LOGS, "fatol": _ALIKE_DEVIANCE, "initial_simplex": simplex},
        )
        ridge, tie = own * np.exp(best.x)
        return Field(self.factor, ridge, tie, self.dispersion)

    @cached_property
    def root(self) -> sparse.csr_array:
        """B, where the precision is B′B."""
        ridges = sparse.diags_array(np.sqrt(self.factor.ridges(self.ridge, self.tie)))
        return sparse.csr_array(sparse.vstack([ridges, np.sqrt(self.tie) * self.factor.incidence]))

    @cached_property
    def precision(self) -> sparse.csc_array:
        ridges = sparse.diags_array(self.factor.ridges(self.ridge, self.tie))
        return sparse.csc_array(self.tie * self.factor.laplacian + ridges)

    def newton_step(
        self, effects: Vector, score: Vector, weight: Vector
    ) -> tuple[Vector, float, float]:
        """The step in the effects, that in the intercept, and the fall that they promise.

        The intercept moves too, since the effects could otherwise trade with it for ever.
        """
        pull, total = np.append(score - self.precision @ effects, score.sum()), weight.sum()

        def curved(step: Vector) -> Vector:
            moved = weight * (step[:-1] + step[-1])
            return np.append(self.precision @ step[:-1] + moved, moved.sum())

        # A step that is cut short still leads downhill, and the caller sweeps until it settles.
        step, _ = cg(
            LinearOperator((len(pull), len(pull)), curved, dtype=float),
            pull,
            rtol=_ROUGH_STEP,
            maxiter=_MOST_ITERATIONS,
            M=sparse.diags_array(1 / np.append(self.precision.diagonal() + weight, total)),
        )
        return step[:-1], float(step[-1]), float(step @ pull) / 2

    def posterior(self, sample: Sample, mean: Vector, effects: Vector) -> tuple[Vector, Vector]:
        """Each level's credibility weight, and the error of its effect against the levels' mean.

        The weight is the share of a level's estimate that comes from its own experience. With
        edges, the variance is Rao–Blackwellised over draws from the field.
        """
        size, nodes = self.factor.size, self.factor.nodes
        weight = sum_by(self.factor.codes, sample.fit_weight * mean ** (2 - sample.power), nodes)
        solver = _factorised(self.precision + sparse.diags_array(weight))
        diagonal = self.precision.diagonal() + weight
        variance = 1 / diagonal
        if self.tie:
            root = sparse.vstack([self.root, sparse.diags_array(np.sqrt(weight))]).T
            between = self.precision - sparse.diags_array(self.precision.diagonal())
            rng = np.random.default_rng(0)
            for _ in range(_DRAWS // _DRAWS_AT_ONCE):
                draws = solver.solve(root @ rng.standard_normal((root.shape[1], _DRAWS_AT_ONCE)))
                variance += ((between @ draws) ** 2).sum(axis=1) / diagonal**2 / _DRAWS
        own = np.minimum(weight * variance, 1)
        average = (np.arange(nodes) < size) / size
        follows, with_average = solver.solve(weight), solver.solve(average)
        of_intercept = (follows - average @ follows) ** 2 / (weight @ (1 - follows))
        centred = np.maximum(variance - 2 * with_average + average @ with_average, 0) + of_intercept
        widening = 1.0 if self.tie else self._error_over_ridges(weight, effects) / variance
        return own[:size], np.sqrt(self.dispersion * centred * widening)[:size]

    def _error_over_ridges(self, weight: Vector, effects: Vector) -> Vector:
        """Each effect's mean squared error, over the dispersion, where the ridge is in doubt.

        A thin book leaves it in much doubt. Each ridge counts by its normal likelihood, under a
        flat prior on the levels' variance.
        """
        score = (self.ridge + weight) * effects
        ridges = self.ridge * np.exp(_OTHER_RIDGES)[:, None]
        variance = 1 / (ridges + weight)
        fit = (np.log(ridges * variance) + score**2 * variance / self.dispersion).sum(axis=1)
        chance = special.softmax(fit / 2 - _OTHER_RIDGES)
        return chance @ (variance + (score * variance - effects) ** 2 / self.dispersion)


def _neighbours(sites: Matrix) -> Index:
    """Each pair of which one is among the other's nearest."""
    placed = np.flatnonzero(~np.isnan(sites).any(axis=1))
    if len(placed) < 2:
        return np.empty((0, 2), int)
    count = min(NEIGHBOURS + 1, len(placed))
    nearest = spatial.KDTree(sites[placed]).query(sites[placed], count)[1]
    pairs = np.sort(np.column_stack([np.repeat(placed, count), placed[nearest.ravel()]]), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def _factorised(precision: sparse.csc_array, *, ordered: bool = False) -> SuperLU:
    """Finding an order takes a third of the time, so a search puts the nodes in one beforehand."""
    order, options = "NATURAL" if ordered else "MMD_AT_PLUS_A", {"SymmetricMode": True}
    # So sparse a matrix has no dense panels, and looking for them takes longer than all else.
    return splu(sparse.csc_array(precision), order, 0, relax=1, panel_size=1, options=options)


def _log_det(factorised: SuperLU) -> float:
    return float(np.log(np.abs(factorised.U.diagonal())).sum())
