"""The share of their time that real ranks spend in a sleeping simulator, beside what `projection` says of it."""

import argparse
import copy
import hashlib
import subprocess
import sys
import time
from typing import Any

import numpy as np

import omc_mpi
from benchmarks.runtime.workloads import WORKLOADS, Workload
from benchmarks.support.launching import ROOT, launcher
from benchmarks.support.markdown import header, row
from omc_mpi.runtime.process.communicator import Communicator, connect
from omc_mpi.settings import SCHEDULES


class Sleeper:
    """A model that takes `nap` seconds a simulation on average, and keeps its own times."""

    def __init__(self, workload: Workload, nap: float) -> None:
        self._original, self._workload, self._nap = workload.model(), workload, nap
        self.model = copy.copy(self._original)
        self.model.simulate, self.model.vectorized = self.simulate, False
        self.calls: list[tuple[float, float]] = []

    def simulate(self, theta: Any, u: Any) -> Any:
        began, simulate = time.time(), self._original.simulate
        nap = self._nap * float(self._workload.durations(u) if self._workload.uneven else 1)
        statistics = simulate(theta[None], u[None])[0] if self._original.vectorized else simulate(theta, u)
        time.sleep(max(0.0, began + nap - time.time()))
        self.calls.append((began, began + nap))  # Waiting for a core does not count as busy.
        return statistics


def measure(workload: Workload, schedule: str, ranks: Communicator, nap: float, seed: int) -> tuple[float, str, int]:
    """On rank 0: the busy share from the first simulation to the last, a hash of the result, and its simulations."""
    sleeper = Sleeper(workload, nap)
    posterior = omc_mpi.sample(sleeper.model, schedule=schedule, **workload.options(ranks.size, seed))
    if not ranks.leads:
        ranks.report(sleeper.calls)
        return 0.0, "", 0
    calls = np.array([call for own in ranks.collect(sleeper.calls, range(1, ranks.size)) for call in own])
    assert len(calls) == posterior.simulations, "Not every simulation was counted."
    bits = hashlib.sha256(posterior.theta.tobytes() + posterior.weights.tobytes()).hexdigest()
    return np.diff(calls).sum() / np.ptp(calls) / ranks.size, bits, len(calls)


def on_each_rank(names: list[str], nap: float, seed: int) -> None:
    ranks = connect()
    if ranks.leads:
        title = f"{ranks.size} ranks, {nap:g} s a simulation"
        header(title, "Simulations", *(f"`{each}`" for each in SCHEDULES), "Projected")
    for workload in map(WORKLOADS.__getitem__, names):
        block, dynamic = (measure(workload, schedule, ranks, nap, seed) for schedule in SCHEDULES)
        if ranks.leads:
            from benchmarks.runtime import projection  # Late, since only rank 0 should pay for it.

            singly = Sleeper(workload, nap=0).model  # A vectorised simulator may round a batch otherwise.
            recording = projection.record(workload._replace(source=singly), ranks.size, seed, seconds=nap)
            assert block[1:] == dynamic[1:], "The results differ."
            assert block[2] == recording.simulations, f"{block[2]} simulations, but {recording.simulations} recorded."
            projected = ", ".join(f"{projection.busy_share(recording, ranks.size, each):.0%}" for each in SCHEDULES)
            row(workload.title, f"{block[2]:,}", f"{block[0]:.1%}", f"{dynamic[0]:.1%}", projected)
        ranks.decide(None, len)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=["omc", "budget"], help=f"of: {', '.join(WORKLOADS)}")
    parser.add_argument("--ranks", type=int, default=16)
    parser.add_argument("--nap", type=float, default=0.1, help="seconds a simulation; enough to leave the cores idle")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--launched", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.launched:
        return on_each_rank(arguments.workloads, arguments.nap, arguments.seed)
    command = [sys.executable, "-m", "mpi4py", "-m", "benchmarks.runtime.schedules", "--launched", *sys.argv[1:]]
    subprocess.run([*launcher(arguments.ranks), *command], cwd=ROOT, stdin=subprocess.DEVNULL, check=True)


if __name__ == "__main__":
    main()
