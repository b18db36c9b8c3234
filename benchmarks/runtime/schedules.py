"""The share of their time that real ranks spend in a sleeping simulator, under each schedule."""

import argparse
import copy
import hashlib
import json
import subprocess
import sys
import time
from typing import Any, NamedTuple

import numpy as np

import omc_mpi
from benchmarks.support.launching import ROOT, launcher
from benchmarks.support.markdown import header, row
from omc_mpi.runtime.job import resolve_model
from omc_mpi.runtime.process.communicator import connect
from omc_mpi.settings import SCHEDULES

AIR_CONDITIONING = str(ROOT / "examples" / "air_conditioning.py")
SLOW_SHARE, SLOWER = 0.1, 10


class Case(NamedTuple):
    model: str
    particles: int
    """For each rank, like `budget`."""
    budget: int | None = None
    uneven: bool = False


CASES = {
    "air conditioning, 20 particles a rank": Case(AIR_CONDITIONING, 20),
    "the same with a budget that binds": Case(AIR_CONDITIONING, 20, budget=120),
    "exponential, 20 particles a rank, one in ten slow": Case("exponential", 20, uneven=True),
    "exponential, 312 particles a rank, one in ten slow": Case("exponential", 312, uneven=True),
}


class Sleeper:
    """A model that takes `nap` seconds a simulation on average, and keeps its own times."""

    def __init__(self, case: Case, nap: float) -> None:
        self._original, self._uneven, self._nap = resolve_model(case.model), case.uneven, nap
        self.model = copy.copy(self._original)
        self.model.simulate, self.model.vectorized = self.simulate, False
        self.calls: list[tuple[float, float]] = []

    def simulate(self, theta: Any, u: Any) -> Any:
        began, factor = time.time(), 1.0
        if self._uneven:  # By digits of u that the statistics hardly depend on.
            factor = (SLOWER if u[0] * 2**12 % 1 < SLOW_SHARE else 1) / (1 + SLOW_SHARE * (SLOWER - 1))
        time.sleep(self._nap * factor)
        simulate = self._original.simulate
        statistics = simulate(theta[None], u[None])[0] if self._original.vectorized else simulate(theta, u)
        self.calls.append((began, time.time()))
        return statistics


def on_each_rank(name: str, schedule: str, nap: float) -> None:
    case, ranks = CASES[name], connect()
    sleeper, budget = Sleeper(case, nap), case.budget and case.budget * ranks.size
    options = {"method": "omc", "particles": case.particles * ranks.size, "budget": budget, "schedule": schedule}
    posterior = omc_mpi.sample(sleeper.model, quiet=True, **options)
    calls = np.array(ranks.decide(sleeper.calls, lambda each: [call for own in each for call in own]))
    if ranks.leads:
        bits = hashlib.sha256(posterior.theta.tobytes() + posterior.weights.tobytes()).hexdigest()
        print(json.dumps({"busy": np.diff(calls).sum() / np.ptp(calls) / ranks.size, "result": [len(calls), bits]}))


def launch(ranks: int, *task: Any) -> dict[str, Any]:
    command = [*launcher(ranks), sys.executable, "-m", "benchmarks.runtime.schedules", "--rank-task", json.dumps(task)]
    return json.loads(subprocess.check_output(command, cwd=ROOT, stdin=subprocess.DEVNULL))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=16)
    parser.add_argument("--nap", type=float, default=0.05, help="seconds a simulation")
    parser.add_argument("--rank-task", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rank_task:
        return on_each_rank(*json.loads(arguments.rank_task))
    header(f"`omc` on {arguments.ranks} ranks, first simulation to last", "Simulations", *SCHEDULES)
    for name in CASES:
        block, dynamic = (launch(arguments.ranks, name, schedule, arguments.nap) for schedule in SCHEDULES)
        assert block["result"] == dynamic["result"], "The schedules gave different results."
        row(name, block["result"][0], f"{block['busy']:.0%}", f"{dynamic['busy']:.0%}")


if __name__ == "__main__":
    main()
