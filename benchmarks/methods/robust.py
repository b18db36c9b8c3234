"""What an effective sample of `robust` costs, and whether it agrees with the ABC posterior at its ε.

    python -m benchmarks.methods.robust [--seeds 5] [--particles 5000] [--problems ...]

The ratio is the KS distance over its limit, and must stay below 1. `smc` runs beside it on the two problems that
have ABC references, with 1000 particles and two seeds.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import omc_mpi
from benchmarks.support import markdown, sbibm_tasks
from omc_mpi.numerics.arrays import Array
from omc_mpi.paper.answers import answer
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.results.agreement import Reference, disagreement

SMC_PARTICLES, SMC_SEEDS = 1000, 2


class Case(NamedTuple):
    model: omc_mpi.Model | str
    epsilon: float
    reference: Reference
    most: float = np.inf
    """The simulations that an effective sample may cost: a quarter of those of ELFI's ROMC."""
    beside_smc: bool = False


def curve_case(curve: Callable[[Array], Array], prior: Uniform, observed: float, epsilon: float) -> Case:
    model = omc_mpi.Model(lambda theta, u: curve(theta) + 0.1 * ndtri(u), {"a": prior}, [observed], 1, vectorized=True)
    grid = np.linspace(prior.lower, prior.upper, 20001)
    gap = curve(grid) - observed
    density = ndtr((gap + epsilon) / 0.1) - ndtr((gap - epsilon) / 0.1)
    return Case(model, epsilon, Reference.from_density([grid], density))


def two_moons() -> Case:
    """For the observation (0, 0), each u-vector's two roots have a formula, and equal weights."""
    rng = np.random.default_rng(0)
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, 10**6), rng.normal(0.1, 0.01, 10**6)
    along = rng.choice([-1, 1], len(angle)) * (radius * np.cos(angle) + 0.25)
    across = -radius * np.sin(angle)
    draws = np.column_stack([along - across, along + across]) / np.sqrt(2)
    return Case(sbibm_tasks.make_model("two_moons", [0, 0]), 0.01, Reference.from_draws(draws), 73.5)


def counts() -> Case:
    model = omc_mpi.Model(lambda rate, u: stats.poisson.ppf(u, rate), {"rate": Gamma(2)}, [4], 1, vectorized=True)
    return Case(model, 0.5, Reference([stats.gamma(6, scale=1 / 2).cdf]))


def underdetermined() -> Case:
    priors = {"a": Normal(), "b": Normal()}
    model = omc_mpi.Model(lambda theta, u: theta.sum(axis=1, keepdims=True) + ndtri(u), priors, [1], 1, vectorized=True)
    return Case(model, 0.01, Reference([stats.norm(1 / 3, np.sqrt(2 / 3)).cdf] * 2))


def built_in(name: str, epsilon: float, most: float = np.inf) -> Case:
    return Case(name, epsilon, answer(name, epsilon), most, beside_smc=most == np.inf)


CASES: dict[str, Callable[[], Case]] = {
    "normal-mean": lambda: built_in("normal-mean", 0.01, 20.75),
    "normal-mixture": lambda: built_in("normal-mixture", 0.01, 31),
    "exponential": lambda: built_in("exponential", 0.01, 57),
    "two_moons": two_moons,
    "two-roots": lambda: curve_case(lambda theta: np.where(theta > 0, theta, -3 * theta), Uniform(-2, 8), 1, 0.01),
    "flat": lambda: curve_case(lambda theta: theta - np.clip(theta, -0.5, 0.5), Uniform(-2.5, 2.5), 0, 0.05),
    "counts": counts,
    "underdetermined": underdetermined,
    "mg1": lambda: built_in("mg1", 1),
    "lotka-volterra": lambda: built_in("lotka-volterra", 3),
}


def measure(name: str, case: Case, method: str, particles: int, seeds: int) -> bool:
    """Prints a row, and returns whether every seed agreed at no more than the cost allowed."""
    # smc needs the problem's own rounds, which end at the same ε.
    epsilon = case.epsilon if method == "robust" else None
    runs = [
        omc_mpi.sample(case.model, method=method, epsilon=epsilon, particles=particles, seed=seed, quiet=True)
        for seed in range(seeds)
    ]
    costs = [run.simulations / run.ess for run in runs]
    worst = max(disagreement(run, case.reference) for run in runs)
    cost = f"{np.median(costs):.1f} ({min(costs):.1f} to {max(costs):.1f})"
    markdown.row(name, case.epsilon, method, f"{np.median([run.ess for run in runs]):.0f}", cost, f"{worst:.2f}")
    return worst < 1 and max(costs) <= case.most


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--particles", type=int, default=5000)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    markdown.header("Problem", "ε", "Method", "ESS", "Simulations per effective sample", "Worst ratio")
    passed = True
    for name in options.problems:
        case = CASES[name]()
        passed &= measure(name, case, "robust", options.particles, options.seeds)
        if case.beside_smc:
            measure(name, case, "smc", SMC_PARTICLES, SMC_SEEDS)
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
