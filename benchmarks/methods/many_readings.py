"""Memory and disk with very many readings: a straight line with normal noise, by the default method, with a checkpoint.

    python -m benchmarks.methods.many_readings [--readings N] [--budget N]

The peak memory is the process's own, so it runs one size.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import omc_mpi
from benchmarks.support.markdown import header, row
from omc_mpi.checkpoint.folder import folder_of
from omc_mpi.numerics.arrays import Array
from omc_mpi.priors import Normal, Uniform

RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def line(readings: int) -> omc_mpi.Model:
    x = np.linspace(-1, 1, readings)

    def simulate(theta: Array, rng: np.random.Generator) -> Array:
        return rng.normal(theta[0] + theta[1] * x, theta[2])

    observed = simulate(np.array([1.0, 2.0, 0.5]), np.random.default_rng(0))
    return omc_mpi.Model(simulate, {"a": Normal(0, 5), "b": Normal(0, 5), "sigma": Uniform(0.1, 3)}, observed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--readings", type=int, default=100_000)
    parser.add_argument("--budget", type=int, default=2000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "line.nc"
        began = time.process_time()
        posterior = omc_mpi.sample(line(options.readings), budget=options.budget, seed=0, output=output, quiet=True)
        seconds = time.process_time() - began
        saved = sum(path.stat().st_size for path in folder_of(output).iterdir())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT
    header("Readings", "Simulations", "ESS", "Peak memory, MiB", "Checkpoint, MB", "CPU s")
    row(
        f"{options.readings:,}",
        f"{posterior.simulations:,}",
        f"{posterior.ess:,.0f}",
        f"{peak / 2**20:,.0f}",
        f"{saved / 1e6:.1f}",
        f"{seconds:.0f}",
    )


if __name__ == "__main__":
    main()
