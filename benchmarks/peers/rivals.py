"""The other samplers. Runs in the peers' venv: `python -m benchmarks.peers.rivals RESULTS.json EFFORT`."""

import json
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import elfi
import numpy as np
import pyabc
from scipy import stats

from benchmarks.peers.problems import EPSILON, PROBLEMS, Array, Draws, Problem, ess, measure

Run = Callable[[], Draws]


def numpy_rejection(problem: Problem, size: int, batch: int) -> Run:
    rng = np.random.default_rng(0)
    name, loc, scale = problem.prior
    standard = {"norm": rng.standard_normal, "uniform": rng.random, "expon": rng.standard_exponential}[name]

    def run() -> Draws:
        kept, count = [], 0
        while count < size:
            theta = loc + scale * standard((batch, len(problem.observed)))
            kept.append(theta[problem.distance(problem.simulate(theta, rng)) <= EPSILON, 0])
            count += len(kept[-1])
        return Draws(np.concatenate(kept), np.ones(count))

    return run


def elfi_distance(problem: Problem) -> Any:
    def simulate(*columns: Array, batch_size: int, random_state: Any) -> Array:
        return problem.simulate(np.column_stack(columns), random_state)

    model = elfi.ElfiModel()
    priors = [elfi.Prior(*problem.prior, model=model, name=f"theta{k}") for k in range(len(problem.observed))]
    simulator = elfi.Simulator(simulate, *priors, observed=np.array([problem.observed]), name="simulator")
    return elfi.Discrepancy(lambda statistics, observed: problem.distance(statistics), simulator, name="distance")


def elfi_rejection(problem: Problem, size: int, batch: int) -> Run:
    sampler = elfi.Rejection(elfi_distance(problem), batch_size=batch, seed=0)
    return lambda: Draws(sampler.sample(size, threshold=EPSILON, bar=False).samples["theta0"], np.ones(size))


def elfi_smc(problem: Problem, size: int, batch: int, thresholds: list[float]) -> Run:
    sampler = elfi.SMC(elfi_distance(problem), batch_size=batch, seed=0)

    def run() -> Draws:
        sample = sampler.sample(size, thresholds=thresholds, bar=False)
        return Draws(sample.samples["theta0"], sample.weights)

    return run


def elfi_romc(problem: Problem, size: int, method: str) -> Run:
    name, loc, scale = problem.prior
    bounds = getattr(stats, name)(loc, scale).interval(1 - 1e-6)
    sampler = elfi.ROMC(elfi_distance(problem), bounds=[bounds] * len(problem.observed))

    def run() -> Draws:
        sampler.solve_problems(n1=size, seed=0, optimizer_args={"method": method})
        # ROMC thresholds the squared distance. Its line search would otherwise begin with steps of 1.
        sampler.estimate_regions(EPSILON**2, fit_models=False, region_args={"eta": EPSILON, "K": 6})
        sampler.sample(n2=3)
        # Points that share their random numbers count as one, as they do for omc-mpi.
        return Draws(sampler.samples[:, :, 0].ravel(), sampler.weights.ravel(), ess=ess(sampler.weights.sum(axis=1)))

    return run


def pyabc_smc(problem: Problem, size: int) -> Run:
    """pyABC takes one particle a call, and ε = 0.01 would take it minutes: it stops early, which favours it."""
    names, rng = [f"theta{k}" for k in range(len(problem.observed))], np.random.default_rng(0)
    sampler = pyabc.ABCSMC(
        lambda theta: {"y": problem.simulate(np.array([[theta[name] for name in names]]), rng)},
        pyabc.Distribution(**{name: pyabc.RV(*problem.prior) for name in names}),
        lambda simulated, observed: problem.distance(simulated["y"])[0],
        population_size=size,
        eps=pyabc.QuantileEpsilon(alpha=0.2),
        sampler=pyabc.SingleCoreSampler(),
    )
    sampler.new("sqlite://", {"y": np.array([problem.observed])})
    sampler.history.stores_sum_stats = False

    def run() -> Draws:
        history = sampler.run(minimum_epsilon=EPSILON, max_total_nr_simulations=25 * size)
        frame, weights = history.get_distribution()
        return Draws(frame["theta0"].to_numpy(), weights, float(history.get_all_populations()["epsilon"].iloc[-1]))

    return run


SAMPLERS: dict[str, tuple[Callable[..., Run], int, list[dict[str, Any]]]] = {
    "NumPy rejection loop": (numpy_rejection, 5000, [{"batch": batch} for batch in (4096, 16384, 65536)]),
    "ELFI rejection": (elfi_rejection, 3000, [{"batch": batch} for batch in (10_000, 30_000, 100_000)]),
    "ELFI SMC": (
        elfi_smc,
        500,
        [
            {"batch": 100_000, "thresholds": [0.3, EPSILON]},
            {"batch": 10_000, "thresholds": [0.3, EPSILON]},
            {"batch": 10_000, "thresholds": [1, 0.1, EPSILON]},
        ],
    ),
    "ELFI ROMC": (elfi_romc, 30, [{"method": "Nelder-Mead"}, {"method": "BFGS"}]),
    "pyABC": (pyabc_smc, 200, [{}]),
}
"""Each sampler's particles, and the settings that it is tried with."""


def main(effort: float, output: Path) -> None:
    logging.disable(logging.WARNING)
    np.random.seed(0)  # noqa: NPY002  (pyABC and ROMC draw from the global generator.)
    results: dict[str, dict[str, list]] = {name: {} for name in PROBLEMS}
    for name, problem in PROBLEMS.items():
        for label, (prepare, size, choices) in SAMPLERS.items():
            runs = [measure(prepare, problem, size=max(8, round(effort * size)), **settings) for settings in choices]
            results[name][label] = runs
            print(f"{name}, {label}: {sum(run.seconds for run in runs):.1f} s", file=sys.stderr)
    output.write_text(json.dumps(results))


if __name__ == "__main__":
    main(float(sys.argv[2]), Path(sys.argv[1]))
