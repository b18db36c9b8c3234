"""Speed-up on real ranks, and what starting, gathering and saving cost there."""

import argparse
import dataclasses
import json
import subprocess
import sys
import tempfile
import time
from typing import Any
from unittest import mock

import numpy as np

import omc_mpi
from benchmarks.support.launching import ROOT, launcher
from benchmarks.support.markdown import header, row
from omc_mpi.inference.stages import Stage, StageResult
from omc_mpi.priors import Gamma
from omc_mpi.runtime import driver
from omc_mpi.runtime.process.communicator import connect

ROUNDS = [1, 0.1, 0.01]
RANKS = 64
NAP = 0.03
RUN_STAGE = driver.StageDriver.run


class Exponential:
    """The paper's exponential problem, made to cost something."""

    def __init__(self, kind: str) -> None:
        self.kind, self.seconds = kind, 0.0
        self.model = omc_mpi.Model(self.simulate, {"rate": Gamma(1)}, [10.0], u_dim=3)

    def simulate(self, theta: Any, u: Any) -> list[float]:
        began = time.perf_counter()
        if self.kind == "busy":
            sum(number * number for number in range(10_000))
        elif self.kind in ("even", "uneven"):
            # One u-vector in ten is ten times as slow as the others.
            time.sleep(NAP * (1.0 if self.kind == "even" else (10 if u[2] < 0.1 else 1) / 1.9))
        self.seconds += time.perf_counter() - began
        return [-np.log1p(-u[:2]).mean() / theta[0]]


def in_fixed_blocks(self: driver.StageDriver, stage: Stage) -> StageResult:
    return RUN_STAGE(self, dataclasses.replace(stage, effort=None))


def on_each_rank(kind: str, particles: int, redeal: bool, output: str | None) -> None:
    problem, ranks = Exponential(kind), connect()
    omc_mpi.sample(Exponential("free").model, particles=200, epsilon=1, quiet=True)  # Start-up: imports.
    began = ranks.decide(None, lambda _: time.perf_counter())
    with mock.patch.object(driver.StageDriver, "run", RUN_STAGE if redeal else in_fixed_blocks):
        omc_mpi.sample(problem.model, particles=particles, epsilon=ROUNDS, output=output, overwrite=True, quiet=True)
    wall = time.perf_counter() - began
    simulating = ranks.decide(problem.seconds, sum)
    if ranks.leads:
        print(json.dumps({"wall": wall, "efficiency": simulating / wall / ranks.size}))


def launch(ranks: int, kind: str, particles: int, redeal: bool = True, output: str | None = None) -> dict[str, float]:
    task = json.dumps([kind, particles, redeal, output])
    began = time.perf_counter()
    command = [*launcher(ranks), sys.executable, "-m", "benchmarks.runtime.scaling", "--rank-task", task]
    figures = json.loads(subprocess.check_output(command, cwd=ROOT, stdin=subprocess.DEVNULL))
    return figures | {"start-up": time.perf_counter() - began - figures["wall"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rank-task", help=argparse.SUPPRESS)
    if task := parser.parse_args().rank_task:
        return on_each_rank(*json.loads(task))
    header("Run", "Result")
    alone, pair = (launch(ranks, "busy", 10_000) for ranks in (1, 2))
    row("Two ranks against one, CPU-bound", f"{alone['wall'] / pair['wall']:.2f} times as fast")
    for kind, particles in (("even", 5000), ("even", 20_000), ("even", 50_000), ("uneven", 20_000)):
        afresh, fixed = (launch(RANKS, kind, particles, redeal)["efficiency"] for redeal in (True, False))
        row(f"{RANKS} ranks, {kind} costs, {particles} particles", f"{afresh:.1%} dealt afresh, {fixed:.1%} not")
    gather = launch(RANKS, "free", 1000)["wall"]
    with tempfile.TemporaryDirectory() as folder:
        saving = max(launch(RANKS, "free", 1000, output=f"{folder}/p.nc")["wall"] - gather, 0.0)
    row("Start-up of two ranks", f"{pair['start-up']:.1f} s")
    row(f"All gathers of a run on {RANKS} ranks; its checkpoints and output", f"{gather:.2f} s; {saving:.2f} s")


if __name__ == "__main__":
    main()
