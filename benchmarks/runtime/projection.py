"""The busy share on any number of ranks, projected: one core records what each task asks of the simulator, and the
driver's own orders are then played out on imaginary ranks. Time is counted in simulations. Messages are free, and the
fits of `synthetic` take the CPU time that they took here."""

import argparse
import heapq
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import numpy as np

import omc_mpi
from benchmarks.runtime.workloads import WORKLOADS, Workload
from benchmarks.support.fit_clock import FitClock, timing_fits
from benchmarks.support.markdown import header, row
from omc_mpi.inference.stages import Stage
from omc_mpi.numerics.arrays import Array
from omc_mpi.runtime import execution, first_checks
from omc_mpi.runtime.driver import StageDriver
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.work.orders import Order, Orders
from omc_mpi.runtime.work.recall import IDLE_SHARE
from omc_mpi.settings import SCHEDULES
from omc_mpi.simulation.evaluation.evaluator import Evaluator

SECONDS = 0.5

Request = tuple[int, float]
"""The simulations that a task asks for at once, and how long each takes."""


@dataclass
class Step:
    """A stage, or one of its waves under a budget."""

    stage: Stage
    requests: dict[int, list[Request]]


@dataclass
class Recording:
    checks: float = 0.0
    """The simulations of the model's checks that rank 0 makes alone."""
    shared_checks: list[Request] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    simulations: int = 0
    work: float = 0.0
    fits: FitClock = field(default_factory=FitClock)
    seconds: float = SECONDS
    """That a simulation is taken to need."""


def record(workload: Workload, ranks: int, seed: int, seconds: float = SECONDS) -> Recording:
    recording, answer, work = Recording(seconds=seconds), Evaluator._answer, StageDriver._work

    def answering(evaluator: Evaluator, function: Any, call: Any, u: Array) -> Array:
        new = np.flatnonzero(~call.answered)
        tasks, first, widths = np.unique(evaluator.tasks[call.rows[new]], return_index=True, return_counts=True)
        durations = workload.durations(u[new[first]])
        recording.work += widths @ durations
        for task, width, duration in zip(tasks.tolist(), widths.tolist(), durations.tolist(), strict=True):
            if recording.steps:
                recording.steps[-1].requests[task].append((width, duration))
            elif evaluator.team:
                recording.shared_checks.append((width, duration))
            else:
                recording.checks += width * duration
        evaluator.team = None
        return answer(evaluator, function, call, u)

    def working(driver: StageDriver, stage: Stage, digest: str, tally: Any, tasks: Array, allowance: Any) -> None:
        if len(tasks) and stage.plan.simulates:
            recording.steps.append(Step(stage, {task: [] for task in tasks.tolist()}))
        work(driver, stage, digest, tally, tasks, allowance)

    with (
        timing_fits() as recording.fits,
        mock.patch.object(Evaluator, "_answer", answering),
        mock.patch.object(StageDriver, "_work", working),
        mock.patch.object(first_checks, "team_for_checks"),
        mock.patch.object(execution, "connect", lambda _: Communicator()),  # Alone, even under a launcher.
    ):
        recording.simulations = omc_mpi.sample(workload.model(), **workload.options(ranks, seed)).simulations
    return recording


def duration(requests: list[Request], team: int = 1) -> float:
    return sum(math.ceil(width / team) * each for width, each in requests)


def play(stage: Stage, requests: dict[int, list[Request]], ranks: int, dynamic: bool) -> float:
    """The time until every rank has finished."""
    tasks = np.array(sorted(requests))
    whole = Order(stage.plan, "", tasks, None, None, {}, None, None, stage.typical_cost, None, math.inf)
    orders = Orders(stage, whole, ranks, 0 if dynamic else None, None)
    blocks = [orders.for_rank(rank) for rank in range(ranks)]
    teams = [(each.tasks.tolist(), 1 + len(each.helpers or ())) for each in blocks]
    ends = sorted(sum(duration(requests[task], team) for task in own) for own, team in teams)
    if pool := blocks[0].pool:
        for task in pool.order.tasks[pool.queue]:
            heapq.heapreplace(ends, ends[0] + duration(requests[task]))
    short_handed = any(width > teams[0][1] for width, _ in requests[tasks[0]])
    if not orders.recallable or (orders.narrow and not short_handed):
        return max(ends)
    with_tasks = ends[-1 - len(orders.others) :]
    called = with_tasks[math.ceil(IDLE_SHARE * len(with_tasks)) - 1]
    stops, rests = zip(*(work_until(called, own, team, requests) for own, team in teams), strict=True)
    left = {task: rest for each in rests for task, rest in each.items()}
    return max(stops) + (play(stage, left, ranks, dynamic) if left else 0.0)


def work_until(
    called: float, tasks: list[int], team: int, requests: dict[int, list[Request]]
) -> tuple[float, dict[int, list[Request]]]:
    """When a recalled rank stops, and what it hands back. It has begun one more simulation as the call is made."""
    clock, left = 0.0, defaultdict(list)
    for task in tasks:
        for width, each in requests[task]:
            turns = min(max(int((called - clock) // each) + 1, 0), math.ceil(width / team))
            clock += turns * each
            if turns * team < width:
                left[task].append((width - turns * team, each))
    return clock, left


def critical_path(recording: Recording, ranks: int, schedule: str) -> dict[str, float]:
    path = defaultdict(float, checks=recording.checks + duration(recording.shared_checks, ranks))
    path["fits"] = recording.fits.chain(ranks) / recording.seconds
    for step in recording.steps:
        path[step.stage.name] += play(replace(step.stage, carried=None), step.requests, ranks, schedule == "dynamic")
    return path


def busy_share(recording: Recording, ranks: int, schedule: str) -> float:
    return recording.work / ranks / sum(critical_path(recording, ranks, schedule).values())


def show_stages(title: str, recording: Recording, ranks: int) -> None:
    header(f"{title}, on {ranks} ranks", "Waves", "Simulations a rank", *(f"Time, `{each}`" for each in SCHEDULES))
    paths = [critical_path(recording, ranks, schedule) for schedule in SCHEDULES]
    for name in filter(paths[0].get, paths[0]):
        waves = [step for step in recording.steps if step.stage.name == name]
        work = sum(duration(each) for step in waves for each in step.requests.values())
        work += (name == "checks") * (recording.checks + duration(recording.shared_checks))
        row(name, len(waves) or 1, f"{work / ranks:.1f}", *(f"{path[name]:.0f}" for path in paths))
    row("all", "", f"{recording.work / ranks:.1f}", *(f"{sum(path.values()):.0f}" for path in paths))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS), help=f"of: {', '.join(WORKLOADS)}")
    parser.add_argument("--ranks", type=int, nargs="+", default=[128, 256, 4096])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of a simulation, to weigh the fits against")
    parser.add_argument("--stages", action="store_true", help="show the critical path, stage by stage")
    arguments = parser.parse_args()
    if not arguments.stages:
        header("Projected", "Ranks", "Seed", "Simulations", *(f"`{each}`" for each in SCHEDULES))
    for workload in map(WORKLOADS.__getitem__, arguments.workloads):
        for ranks in arguments.ranks:
            for seed in arguments.seeds:
                recording = record(workload, ranks, seed, arguments.seconds)
                if arguments.stages:
                    show_stages(workload.title, recording, ranks)
                    continue
                shares = (f"{busy_share(recording, ranks, schedule):.0%}" for schedule in SCHEDULES)
                row(workload.title, ranks, seed, f"{recording.simulations:,}", *shares)


if __name__ == "__main__":
    main()
