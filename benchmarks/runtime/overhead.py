"""Our own time and memory on one core: per call, beside a simulator, and up to ten million particles."""

import copy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import omc_mpi
from benchmarks.support.markdown import header, row
from omc_mpi.priors import Gamma
from omc_mpi.runtime.job import resolve_model

LARGE_RUN = """
import resource, sys, time, omc_mpi
omc_mpi.sample("normal-mean", quiet=True)
began = time.process_time()
omc_mpi.sample("normal-mean", particles=int(sys.argv[1]), quiet=True, {options})
print(time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def split_time(model: omc_mpi.Model, **options: Any) -> tuple[float, float, int]:
    """Seconds inside the simulator and in all, and the simulations. The stopwatch counts against us."""
    inside, simulate = [0.0], model.simulate

    def timed(theta: Any, u: Any) -> Any:
        began = time.perf_counter()
        statistics = simulate(theta, u)
        inside[0] += time.perf_counter() - began
        return statistics

    model = copy.copy(model)
    model.simulate = timed
    began = time.perf_counter()
    posterior = omc_mpi.sample(model, quiet=True, **{"method": "omc"} | options)
    return inside[0], time.perf_counter() - began, posterior.simulations


def median_of_three(measure: Callable[[], float]) -> float:
    return float(np.median([measure() for _ in range(3)]))


def per_call(simulate: Callable[..., Any], u_dim: int | None, **options: Any) -> float:
    model = omc_mpi.Model(simulate, {"rate": Gamma(1)}, [10.0], u_dim)
    inside, total, simulations = split_time(model, particles=20_000, epsilon=0.01, **options)
    return 1e6 * (total - inside) / simulations


def share_inside(particles: int) -> float:
    inside, total, _ = split_time(resolve_model("lotka-volterra"), particles=particles)
    return inside / total


def main() -> None:
    omc_mpi.sample("exponential", quiet=True)  # Imports are not timed.
    header("Measure", "Result")
    for particles in (5000, 50_000):
        share = median_of_three(lambda particles=particles: share_inside(particles))
        row(f"Time inside the simulator, `lotka-volterra`, {particles} particles", f"{share:.0%}")
    with tempfile.TemporaryDirectory() as folder:
        saving = {"output": f"{folder}/p.nc", "overwrite": True}
        styles = {
            "`simulate(theta, u)`": (lambda theta, u: [-np.log1p(-u).mean() / theta[0]], 2, {}),
            "the same, with checkpoints": (lambda theta, u: [-np.log1p(-u).mean() / theta[0]], 2, saving),
            "`simulate(theta, rng)`": (lambda theta, rng: [rng.exponential(1 / theta[0], 2).mean()], None, {}),
        }
        for label, (simulate, u_dim, options) in styles.items():
            micro = median_of_three(lambda s=simulate, d=u_dim, o=options: per_call(s, d, **o))
            row(f"Overhead per call, {label}", f"{micro:.1f} µs")

        header("`normal-mean`", "Particles", "CPU µs per particle", "Peak GiB")
        runs = {"ε 0.01": "epsilon=0.01", "three rounds, with files": f"output='{folder}/p.nc', overwrite=True"}
        for label, options in runs.items():
            for particles in (10**5, 10**6, 10**7):
                command = [sys.executable, "-c", LARGE_RUN.format(options=options), str(particles)]
                seconds, memory = map(float, subprocess.check_output(command).split())
                row(label, f"{particles:,}", f"{1e6 * seconds / particles:.2f}", f"{memory:.2f}")


if __name__ == "__main__":
    main()
