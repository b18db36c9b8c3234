"""A program's posterior, on a grid over its parameters and shared draws that is refined until it settles."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from benchmarks.programs.draft import Unsuitable, require
from benchmarks.programs.program import Program
from benchmarks.programs.unknowns import Discrete, Smooth, Unknown
from omc_mpi.numerics.arrays import Array

REACH = 5.5  # The grid spans this many normal scores of the prior, to either side.
CELLS = {1: (300, 600, 1200, 2400, 4800), 2: (40, 60, 85, 120, 170), 3: (16, 22, 29, 37, 46)}  # By smooth axes.
NODES = (45, 58, 75, 97, 125)  # For a group's effect, which counts as an axis, on each of those grids.
EVEN_SHARE = 0.2  # Of the cells, which are spread over the whole prior so that a missed mode can still show.
ACCURACY = 0.02  # Three grids in a row agree this well in the log evidence, and in the means and sds, in sds.


class Reference(NamedTuple):
    means: Array
    sds: Array
    kurtoses: Array
    log_evidence: float

    def agrees_with(self, other: "Reference") -> bool:
        gaps = np.abs([self.means - other.means, self.sds - other.sds])
        return bool(np.all(gaps <= ACCURACY * self.sds)) and abs(self.log_evidence - other.log_evidence) <= ACCURACY


def reference(program: Program, *, fineness: int = 1) -> Reference:
    unknowns = program.parameters | program.shared
    edges = {name: np.array([-REACH, REACH]) for name, unknown in unknowns.items() if isinstance(unknown, Smooth)}
    smooth_axes = len(edges) + ("effect" in program.groups.draws)
    require(bool(edges) and smooth_axes in CELLS)
    marginals = dict.fromkeys(edges, np.ones(1))
    answers: list[Reference] = []
    for cells, nodes in zip(CELLS[smooth_axes], NODES, strict=True):
        edges = {name: _refined(edges[name], marginals[name], fineness * cells) for name in edges}
        axes = {name: _axis(unknown, edges.get(name)) for name, unknown in unknowns.items()}
        marginals, log_evidence = _integrate(program, axes, fineness * nodes)
        moments = [_moments(axes[name].values, marginals[name]) for name in program.parameters]
        answers.append(Reference(*np.transpose(moments), log_evidence))
        if len(answers) >= 3 and all(answers[-1].agrees_with(earlier) for earlier in answers[-3:-1]):
            return answers[-1]
    raise Unsuitable


class Axis(NamedTuple):
    values: Array
    chances: Array


def _axis(unknown: Unknown, edges: Array | None) -> Axis:
    if isinstance(unknown, Discrete):
        return Axis(np.array(unknown.values, float), np.array(unknown.chances))
    scores = (edges[1:] + edges[:-1]) / 2
    return Axis(unknown.from_score(scores), np.diff(edges) * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi))


def _integrate(program: Program, axes: dict[str, Axis], nodes: int) -> tuple[dict[str, Array], float]:
    """Each axis's marginal posterior, and the log evidence."""
    values = np.ix_(*(axis.values for axis in axes.values()))
    log_prior = sum(np.ix_(*(np.log(axis.chances) for axis in axes.values())))
    grid = {name: each[..., None] for name, each in zip(axes, values, strict=True)}
    log_joint = log_prior + program.log_likelihood(grid, nodes)
    log_evidence = float(special.logsumexp(log_joint))
    require(np.isfinite(log_evidence))
    posterior = np.exp(log_joint - log_evidence)
    places = range(len(axes))
    marginals = [posterior.sum(axis=tuple(other for other in places if other != place)) for place in places]
    return dict(zip(axes, marginals, strict=True)), log_evidence


def _refined(edges: Array, marginal: Array, cells: int) -> Array:
    """New edges, closer together in and beside the cells where the posterior is dense."""
    widths = np.diff(edges)
    wanted = widths * ndimage.maximum_filter1d(marginal / widths, size=3) ** (1 / 3)  # The root favours the tails.
    shares = (1 - EVEN_SHARE) * wanted / wanted.sum() + EVEN_SHARE * widths / widths.sum()
    return np.interp(np.linspace(0, 1, cells + 1), np.r_[0, np.cumsum(shares)], edges)


def _moments(values: Array, chances: Array) -> tuple[float, float, float]:
    mean = chances @ values
    variance = chances @ (values - mean) ** 2
    with np.errstate(all="ignore"):
        return mean, variance**0.5, chances @ (values - mean) ** 4 / variance**2
