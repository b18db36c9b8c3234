"""`synthetic` at a large budget: the longest chain of its fits, each rank's memory, and how soon a signal stops it.

    python -m benchmarks.runtime.fits chain [--model M]
    python -m benchmarks.runtime.fits stops [--model M] [--ranks N]

The default model is quick, so that nearly every signal comes in a fit.
"""

import argparse
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import special

import omc_mpi
from benchmarks.support.fit_clock import timing_fits
from benchmarks.support.launching import ROOT, launcher
from benchmarks.support.markdown import header, row
from omc_mpi.priors import Normal
from omc_mpi.runtime.execution import EXIT_STOPPED

PARAMETERS = 4
LONGEST_DELAY = 8.0  # Seconds from the start of work to a signal.
SILENCE = 0.02


def curves(count: int) -> omc_mpi.Model:
    """So many statistics, each a noisy bent function of the parameters."""
    loadings = np.random.default_rng(0).normal(size=(PARAMETERS, count))

    def simulate(theta, u):
        return np.tanh((theta[:, :, None] * loadings).sum(axis=1) / 2) + special.ndtri(u)

    observed = simulate(np.full((1, PARAMETERS), 0.5), np.random.default_rng(1).random((1, count)))[0]
    return omc_mpi.Model(simulate, {"a": Normal(np.zeros(PARAMETERS), 1)}, observed, count, vectorized=True)


def model() -> omc_mpi.Model:
    return curves(30)


def widest() -> omc_mpi.Model:
    """The most statistics with which a fit still takes 200,000 simulations."""
    return curves(110)


def peak_mib(who: int) -> str:
    return f"{resource.getrusage(who).ru_maxrss / 1024:.0f}"


def chain(name: str, budget: int) -> None:
    with timing_fits() as clock:
        posterior = omc_mpi.sample(name, method="synthetic", budget=budget, quiet=True)
    header("Simulations", "ESS", "Fits, CPU s", "Chain on 4 ranks", "On 16", "Longest task", "Peak MiB")
    seconds = clock.total, clock.chain(4), clock.chain(16), max(map(max, clock.tasks.values()))
    figures = (f"{each:.1f}" for each in seconds)
    row(f"{posterior.simulations:,}", f"{posterior.ess:.0f}", *figures, peak_mib(resource.RUSAGE_SELF))


def stop_once(command: list[str], log: Path, delay: float) -> float | None:
    """Seconds from the signal to the exit; `None` if the run finished first."""
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file, cwd=ROOT) as process:
        while process.poll() is None and "particles," not in log.read_text():
            time.sleep(SILENCE)
        time.sleep(delay)
        signalled = time.monotonic()
        process.send_signal(signal.SIGUSR1)  # The one that all launchers pass on.
        process.wait()
        waited = time.monotonic() - signalled
    assert process.returncode in (0, EXIT_STOPPED), log.read_text()
    return waited if process.returncode else None


def stops(name: str, budget: int, ranks: int | None, count: int) -> None:
    """One run is stopped and continued again and again. If it finishes, another begins."""
    waits: list[float] = []
    finished = 0
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        while len(waits) < count:
            options = [f"--model={name}", "--method=synthetic", f"--budget={budget}", f"--seed={finished}"]
            command = [sys.executable, "-m", "omc_mpi", "run", *options, f"--output={folder}/{finished}.nc"]
            waited = stop_once([*launcher(ranks), *command], Path(folder, "log"), rng.uniform(0, LONGEST_DELAY))
            waits += [] if waited is None else [waited]
            finished += waited is None
    header("Stops", "Runs finished", "Median wait, s", "Longest", "Peak MiB of any rank", "Load")
    seconds = f"{np.median(waits):.1f}", f"{max(waits):.1f}"
    row(count, finished, *seconds, peak_mib(resource.RUSAGE_CHILDREN), f"{os.getloadavg()[0]:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["chain", "stops"])
    parser.add_argument("--model", default="benchmarks.runtime.fits:model")
    parser.add_argument("--budget", type=int, default=200_000)
    parser.add_argument("--ranks", type=int)
    parser.add_argument("--stops", type=int, default=20)
    options = parser.parse_args()
    if "chain" in options.parts:
        chain(options.model, options.budget)
    if "stops" in options.parts:
        stops(options.model, options.budget, options.ranks, options.stops)


if __name__ == "__main__":
    main()
