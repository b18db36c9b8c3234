"""A series on many ranks, and a series ten times as long.

    python -m benchmarks.runtime.series [busy | length] [--ranks N]

`busy` is the share of their time that real ranks spend in a step that sleeps. `length` runs each size in a process of
its own, with the hidden path kept, and with a budget in proportion, since the copies that a filter needs grow likewise.
"""

import argparse
import resource
import subprocess
import sys
import time
from typing import Any

import numpy as np

import omc_mpi
from benchmarks.methods.many_readings import RSS_UNIT
from benchmarks.support import series
from benchmarks.support.launching import ROOT, launcher
from benchmarks.support.markdown import header, row
from omc_mpi.priors import LogNormal
from omc_mpi.runtime.process.communicator import connect

PRIORS = {"drift": LogNormal(50, 1), "noise": LogNormal(100, 1)}
TRUTH = np.array([40.0, 120.0])
SLEEPING_TIMES = 20
SECONDS_PER_COPY = 0.0015  # In one step.
BUDGET_PER_RANK = 4000
LENGTHS = (50, 500)
BUDGET_PER_TIME = 2000


def walk(steps: omc_mpi.Steps, *, observed_by: omc_mpi.Steps) -> omc_mpi.Model:
    flow = observed_by(TRUTH, np.random.default_rng(0))["flow"]
    return omc_mpi.Model(steps, PRIORS, {"flow": flow}, keep=["level"])


def busy() -> None:
    """On each rank. It counts from the first step to the last, and waiting for a core is not busy."""
    ranks = connect()
    awake = series.nile(SLEEPING_TIMES, with_level=True)
    naps: list[tuple[float, float]] = []

    def step(level: Any, *arguments: Any) -> Any:
        began = time.time()
        naps.append((began, began + SECONDS_PER_COPY * len(level)))
        returned = awake.step(level, *arguments)
        time.sleep(max(0.0, naps[-1][1] - time.time()))
        return returned

    model = walk(omc_mpi.Steps(awake.start, step, awake.times, vectorized=True), observed_by=awake)
    posterior = omc_mpi.sample(model, budget=BUDGET_PER_RANK * ranks.size, quiet=True)
    if not ranks.leads:
        ranks.report(naps)
        return
    every = np.array([nap for own in ranks.collect(naps, range(1, ranks.size)) for nap in own])
    header("Ranks", "Simulations", "ESS", "Seconds", "Busy")
    share = np.diff(every).sum() / np.ptp(every) / ranks.size
    row(ranks.size, f"{posterior.simulations:,}", f"{posterior.ess:,.0f}", f"{np.ptp(every):.0f}", f"{share:.0%}")


def length(times: int) -> None:
    steps = series.nile(times, with_level=True)
    began = time.process_time()
    posterior = omc_mpi.sample(walk(steps, observed_by=steps), budget=BUDGET_PER_TIME * times, quiet=True)
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT / 2**20
    row(times, f"{posterior.simulations:,}", f"{posterior.ess:,.0f}", f"{seconds:.0f}", f"{peak:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["busy", "length"])
    parser.add_argument("--ranks", type=int, default=64)
    parser.add_argument("--launched", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.launched is not None:
        return length(options.launched) if options.launched else busy()
    again = ["-m", "benchmarks.runtime.series", "--launched"]
    if "busy" in options.parts:
        command = [*launcher(options.ranks), sys.executable, "-m", "mpi4py", *again, "0"]
        subprocess.run(command, cwd=ROOT, stdin=subprocess.DEVNULL, check=True)
    if "length" in options.parts:
        header("Times", "Simulations", "ESS", "CPU s", "Peak memory, MiB")
        for times in LENGTHS:
            subprocess.run([sys.executable, *again, str(times)], cwd=ROOT, check=True)


if __name__ == "__main__":
    main()
