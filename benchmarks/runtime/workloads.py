"""The runs whose use of ranks is measured and projected."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.support.launching import ROOT
from omc_mpi import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.priors import Uniform
from omc_mpi.runtime.job import resolve_model

SLOW_SHARE, SLOWER = 0.1, 10


def g_and_k() -> Model:
    """The seven octiles of a thousand draws."""

    def simulate(theta: Array, rng: np.random.Generator) -> Array:
        (a, b, g, k), z = theta, rng.standard_normal(1000)
        return np.quantile(a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z, np.arange(1, 8) / 8)

    observed = simulate(np.array([3, 1, 2, 0.5]), np.random.default_rng(1))
    return Model(simulate, dict.fromkeys("ABgk", Uniform(0, 10)), observed)


class Workload(NamedTuple):
    title: str
    source: str | Path | Model
    method: str
    particles: float = 20
    """For each rank, like `budget`."""
    budget: int | None = None
    uneven: bool = False

    def model(self) -> Model:
        return resolve_model(self.source)

    def options(self, ranks: int, seed: int) -> dict[str, Any]:
        particles, budget = int(self.particles * ranks), self.budget and self.budget * ranks
        return {"method": self.method, "particles": particles, "budget": budget, "seed": seed, "quiet": True}

    def durations(self, u: Array) -> Array:
        """Of a simulation with each u-vector; 1 on average. It goes by digits that the statistics hardly depend on."""
        if not self.uneven:  # A traced simulation has controls in place of u.
            return np.ones(len(u))
        slow = u[..., 0] * 2**12 % 1 < SLOW_SHARE
        return np.where(slow, SLOWER, 1) / (1 + SLOW_SHARE * (SLOWER - 1))


AIR_CONDITIONING, LYNX_HARE = (ROOT / "examples" / f"{name}.py" for name in ("air_conditioning", "lynx_hare"))
WORKLOADS = {
    "omc": Workload("`omc`, air conditioning", AIR_CONDITIONING, "omc"),
    "auto": Workload("`auto`, air conditioning", AIR_CONDITIONING, "auto"),
    "budget": Workload("`omc`, air conditioning, a budget of 120 a rank", AIR_CONDITIONING, "omc", budget=120),
    "exact": Workload("`exact`, lynx and hare", LYNX_HARE, "exact"),
    "solving": Workload("`exact`, `linked-normal`", "linked-normal", "exact"),
    "synthetic": Workload("`synthetic`, g-and-k", g_and_k(), "synthetic"),
    "uneven": Workload("`omc`, `exponential`, one in ten slow", "exponential", "omc", particles=312.5, uneven=True),
}
