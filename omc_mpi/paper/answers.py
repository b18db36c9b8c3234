"""The right answers to the built-in problems: the true posterior, and the ABC posterior at a tolerance."""

from collections.abc import Callable
from functools import cache
from importlib.resources import files

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array
from omc_mpi.problems import exponential, linked_normal, normal_mean, normal_mixture
from omc_mpi.results.agreement import Reference

GRID_SIZE = 8001
SAMPLED: dict[tuple[str, float], str] = {
    ("lotka-volterra", 0): "lotka-volterra-exact",
    ("lotka-volterra", 3): "lotka-volterra-abc-eps3",
    ("mg1", 0): "mg1-abc-eps0.1",  # The nearest to ε = 0 that there is.
    ("mg1", 1): "mg1-abc-eps1",
}
"""Reference samples, by problem and ε."""


def _normal(offset: Array, sd: float, epsilon: float) -> Array:
    """In proportion to the chance that a normal variable falls within ε of a point `offset` from its mean."""
    if not epsilon:
        return np.exp(-0.5 * (offset / sd) ** 2) / sd
    return special.ndtr((epsilon - abs(offset)) / sd) - special.ndtr((-epsilon - abs(offset)) / sd)


def _normal_mean(theta: Array, epsilon: float) -> Array:
    return _normal(theta - normal_mean.model.observed[0], np.sqrt(0.5), epsilon)


def _normal_mixture(theta: Array, epsilon: float) -> Array:
    offset = theta - normal_mixture.model.observed[0]
    return _normal(offset, 1.0, epsilon) + _normal(offset, 0.1, epsilon)


def _exponential(theta: Array, epsilon: float) -> Array:
    """The mean of two draws is Gamma(2, rate 2θ)."""
    mean = exponential.model.observed[0]
    if not epsilon:
        return theta**2 * np.exp(-2 * theta * mean)
    return special.gammaincc(2, 2 * theta * max(mean - epsilon, 0)) - special.gammaincc(2, 2 * theta * (mean + epsilon))


def _linked_normal(theta: Array, epsilon: float) -> Array:
    """The mean is N(θ, θ²/10) and, independently, 10 · variance / θ² is χ² with 9 degrees of freedom."""
    (mean, variance), (mean_scale, variance_scale) = linked_normal.model.observed, linked_normal.model.scale
    if not epsilon:
        return theta**-10 * np.exp(-5 * (variance + (mean - theta) ** 2) / theta**2)
    angle = np.pi * ((np.arange(64)[:, None] + 0.5) / 64 - 0.5)  # Slices of the ball, along the mean.
    means, reach = mean + epsilon * mean_scale * np.sin(angle), epsilon * variance_scale * np.cos(angle)
    upper, lower = (special.chdtr(9, 10 * np.maximum(variance + side * reach, 0) / theta**2) for side in (1, -1))
    return (np.exp(-5 * (means / theta - 1) ** 2) / theta * (upper - lower) * np.cos(angle)).sum(axis=0)


FORMULAS = {
    "normal-mean": (normal_mean.model, _normal_mean, (-10, 10)),
    "normal-mixture": (normal_mixture.model, _normal_mixture, (-10, 10)),
    "exponential": (exponential.model, _exponential, (0, 3)),
    "linked-normal": (linked_normal.model, _linked_normal, (0, 10)),
}
"""Each one-parameter problem's model, its likelihood at ε, and a range that holds its posterior."""

CLOSED_FORMS: dict[str, Callable[[Array, float], tuple[Array, Array]]] = {
    "normal-mean": lambda at_one, observed: (observed - (at_one - 1), np.ones(len(at_one))),
    "normal-mixture": lambda at_one, observed: (observed - (at_one - 1), np.ones(len(at_one))),
    "exponential": lambda at_one, observed: (at_one / observed, observed**2 / at_one),
}
"""The root of f(θ, u) = y and the size of the Jacobian there, from f(1, u) and y."""


def density(problem: str, epsilon: float = 0) -> tuple[Array, Array]:
    """A grid, and a one-parameter problem's posterior density on it."""
    model, likelihood, bounds = FORMULAS[problem]
    grid = np.linspace(*bounds, GRID_SIZE)[1:-1]
    values = np.exp(model.prior.log_density(grid[:, None])) * likelihood(grid, epsilon)
    return grid, values / np.trapezoid(values, grid)


def reference_draws(name: str) -> tuple[Array, Array]:
    """Draws and weights from one of the package's reference files, such as `mg1-abc-eps1`."""
    header, *lines = (files("omc_mpi.problems") / "data" / f"{name}.csv").read_text().splitlines()
    table = np.loadtxt(lines, delimiter=",")
    return (table[:, :-1], table[:, -1]) if header.endswith(",weight") else (table, np.ones(len(table)))


def true_draws(problem: str) -> tuple[Array, Array]:
    """Weighted points that stand for the posterior at ε = 0."""
    if problem in FORMULAS:
        grid, values = density(problem)
        return grid[:, None], values
    return reference_draws(SAMPLED[problem, 0])


def has_answer(problem: str, epsilon: float) -> bool:
    return problem in FORMULAS or (problem, epsilon) in SAMPLED


@cache
def answer(problem: str, epsilon: float = 0) -> Reference:
    """The ABC posterior at ε, which at 0 is the true one."""
    if problem in FORMULAS:
        grid, values = density(problem, epsilon)
        return Reference.from_density([grid], values)
    return Reference.from_draws(*reference_draws(SAMPLED[problem, epsilon]))


def closed_form_omc(problem: str, u: Array) -> tuple[Array, Array]:
    """OMC's θ and unnormalised weight for each u-vector, by algebra in place of an optimiser."""
    model = FORMULAS[problem][0]
    theta, slope = CLOSED_FORMS[problem](model.simulate(np.ones((len(u), 1)), u)[:, 0], model.observed[0])
    return theta, np.exp(model.prior.log_density(theta[:, None])) / slope
