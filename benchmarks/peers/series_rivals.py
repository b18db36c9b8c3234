"""The PMMH of `particles` on densities written by hand, for series.py. It runs in a venv of its own.

As its docs advise, the random walk adapts, and the filter has enough particles for a variance of 1 in its log
likelihood. In its favour, the chain starts from the reference's mean and covariance, and the tuning is not timed.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from particles import distributions as laws
from particles import mcmc
from particles.state_space_models import StateSpaceModel

FIRST_PARTICLES = 50
TUNING_FILTERS = 30


class Nile(StateSpaceModel):
    def PX0(self) -> Any:
        return laws.Normal(1000, np.hypot(200, self.p0))

    def PX(self, t: int, previous: Any) -> Any:
        return laws.Normal(previous, self.p0)

    def PY(self, t: int, previous: Any, level: Any) -> Any:
        return laws.Normal(level, self.p1)


class Returns(StateSpaceModel):
    def PX0(self) -> Any:
        return laws.Normal(self.p0, self.p2 / np.sqrt(1 - self.p1**2))

    def PX(self, t: int, previous: Any) -> Any:
        return laws.Normal(self.p0 + self.p1 * (previous - self.p0), self.p2)

    def PY(self, t: int, previous: Any, h: Any) -> Any:
        return laws.Normal(0, np.exp(h / 2))


class Ricker(StateSpaceModel):
    """Its state is the log of the size."""

    def PX0(self) -> Any:
        return laws.Normal(self.p0 - 1, self.p1)

    def PX(self, t: int, previous: Any) -> Any:
        return laws.Normal(previous + self.p0 - np.exp(previous), self.p1)

    def PY(self, t: int, previous: Any, log_size: Any) -> Any:
        return laws.Poisson(self.p2 * np.exp(log_size))


def log_normal(median: float, log_sd: float) -> Any:
    return laws.LogNormal(np.log(median), log_sd)


MODELS = {
    "nile": (Nile, [log_normal(50, 1), log_normal(100, 1)]),
    "returns": (Returns, [laws.Normal(0, 2), laws.Uniform(0, 0.99), log_normal(0.3, 0.7)]),
    "ricker_counts": (Ricker, [laws.Uniform(3, 5), laws.Uniform(0.05, 0.6), laws.Uniform(5, 15)]),
}


def variance_at(chain: Any, theta: dict[str, float]) -> float:
    filters = [chain.alg_instance(theta) for _ in range(TUNING_FILTERS)]
    for each in filters:
        each.run()
    return float(np.var([each.logLt for each in filters], ddof=1))


def main(output: str, name: str, given: str, iterations: str, seed: str) -> None:
    np.random.seed(int(seed))  # noqa: NPY002 - It is the only generator that `particles` knows.
    data, mean, covariance = map(np.array, json.loads(given))
    model, priors = MODELS[name]
    prior = laws.StructDist({f"p{number}": law for number, law in enumerate(priors)})
    start = np.array([tuple(mean)], prior.dtype)
    chain = mcmc.PMMH(
        int(iterations), ssm_cls=model, prior=prior, data=data, Nx=FIRST_PARTICLES, theta0=start, rw_cov=covariance
    )
    while not variance_at(chain, dict(zip(start.dtype.names, mean, strict=True))) <= 1:
        chain.Nx *= 2
    began = time.process_time()
    chain.run()
    result = {"theta": chain.arr.tolist(), "seconds": time.process_time() - began, "particles": chain.Nx}
    Path(output).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
