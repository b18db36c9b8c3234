"""pyABC and ELFI's BSL on one model with uniform priors, for rough.py. It runs in the peers' venv."""

import itertools
import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path

import elfi
import numpy as np
import pyabc

from benchmarks.support.errors import Errors
from omc_mpi import Model
from omc_mpi.simulation.calling.loading import load_model

POPULATION = 200  # About the fewest with which Monte Carlo error lets a posterior be close.
PER_STATISTIC, LEAST_PER_STEP = 6, 20  # BSL's simulations for one likelihood.
FIRST_STEPS, RATIO = 25, 2**0.5


def pyabc_ladder(model: Model, reference: np.ndarray, seed: int, most: int) -> Iterator[tuple[int, bool]]:
    """Each generation is a rung."""
    prior, rng, calls = model.prior, np.random.default_rng(seed), itertools.count()
    names, bounds = list(prior.names), zip(prior.lower, prior.upper, strict=True)

    def simulate(theta: dict) -> dict:
        next(calls)
        return {"y": model.simulate(np.array([theta[name] for name in names]), rng)}

    np.random.seed(seed)  # noqa: NPY002  (pyABC draws from the global generator.)
    laws = {name: pyabc.RV("uniform", low, high - low) for name, (low, high) in zip(names, bounds, strict=True)}
    distance = pyabc.AdaptivePNormDistance(p=1, scale_function=pyabc.distance.mad)
    sampler = pyabc.ABCSMC(
        simulate, pyabc.Distribution(**laws), distance, POPULATION, sampler=pyabc.SingleCoreSampler()
    )
    history = sampler.new("sqlite://", {"y": model.observed})
    history.stores_sum_stats = False
    rungs: list[tuple[int, bool]] = []
    finish = sampler.check_terminate

    def check_terminate(t: int, acceptance_rate: float) -> bool:
        frame, weights = history.get_distribution(t=t)
        rungs.append((next(calls) - len(rungs), Errors.of(frame[names].to_numpy(), weights, reference).close))
        return [close for _, close in rungs[-2:]] == [True, True] or finish(t, acceptance_rate)

    sampler.check_terminate = check_terminate
    sampler.run(max_total_nr_simulations=most)
    yield from rungs


def bsl_ladder(model: Model, reference: np.ndarray, seed: int, most: int) -> Iterator[tuple[int, bool]]:
    """The chain is given what a user must find first: a start in the posterior, and its covariance for the steps."""
    prior, rng, graph, spent = model.prior, np.random.default_rng(seed), elfi.ElfiModel(), []
    names, each = list(prior.names), max(LEAST_PER_STEP, PER_STATISTIC * len(model.observed))

    # ELFI takes a covariance for singular if the statistics differ much in size.
    scale = np.std([model.simulate(reference.mean(axis=0), np.random.default_rng(n)) for n in range(each)], axis=0)

    def simulate(*columns: np.ndarray, batch_size: int, random_state: object) -> np.ndarray:
        spent.append(sampler.state["n_samples"])
        return np.array([model.simulate(theta, rng) for theta in np.column_stack(columns)])

    bounds = zip(names, prior.lower, prior.upper, strict=True)
    nodes = [elfi.Prior("uniform", low, high - low, model=graph, name=name) for name, low, high in bounds]
    elfi.Summary(
        lambda y: y / scale, elfi.Simulator(simulate, *nodes, observed=model.observed[None], name="y"), name="s"
    )
    sampler, steps = elfi.BSL(graph, each, batch_size=each, seed=seed), most // each
    covariance = 2.38**2 / prior.dim * np.cov(reference.T)
    sample = sampler.sample(steps, covariance, reference.mean(axis=0), names, bar=False)
    chain = np.column_stack([sample.samples[name] for name in names])
    for rung in itertools.count():
        if (length := round(FIRST_STEPS * RATIO**rung)) > steps:
            return
        simulations = each * int(np.count_nonzero(np.array(spent) < length))
        yield simulations, Errors.of(chain[:length], np.ones(length), reference).close


def main(output: str, folder: str, name: str, most: str, *seeds: str) -> None:
    logging.disable(logging.WARNING)
    model = load_model(str(Path(folder, "field", f"{name}.py")))
    reference = np.loadtxt(Path(folder, "field/reference", f"{name}.csv"), delimiter=",", skiprows=1)
    ladders = [
        [list(ladder(model, reference, int(seed), int(most))) for seed in seeds]
        for ladder in (pyabc_ladder, bsl_ladder)
    ]
    Path(output).write_text(json.dumps(ladders, default=bool))


if __name__ == "__main__":
    main(*sys.argv[1:])
