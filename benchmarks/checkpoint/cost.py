"""What checkpoints cost at the default interval.

Each model is run with and without checkpoints. The difference between two runs is noisy, so the time inside
the code that saves is also taken, waiting for the disk included.
"""

import argparse
import contextlib
import functools
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import omc_mpi
from omc_mpi.checkpoint.folder import Checkpoint, folder_of
from omc_mpi.runtime.job import resolve_model
from omc_mpi.runtime.work.saving import Saver

MODELS = ("one-by-one", "exponential")
HELD_UP, BUSY = np.eye(2)


def one_by_one() -> omc_mpi.Model:
    """The exponential problem, as about the cheapest simulator that is called once for each θ."""

    def simulate(theta: Any, u: Any) -> list[float]:
        return [-(math.log1p(-u[0]) + math.log1p(-u[1])) / (2 * theta[0])]

    return omc_mpi.Model(simulate, {"rate": omc_mpi.priors.Gamma(1, 1)}, [10.0], u_dim=2, epsilon=[1, 0.1, 0.01])


def clocks(cpu: Callable[[], float] = time.process_time) -> np.ndarray:
    return np.array([time.perf_counter(), cpu()])


@contextlib.contextmanager
def timing_saves() -> Iterator[np.ndarray]:
    """Yields the wall seconds for which saving holds the run up, and the CPU seconds that it takes in any thread."""
    seconds = np.zeros(2)

    def timed(function: Callable[..., None], counts_for: np.ndarray) -> Callable[..., None]:
        @functools.wraps(function)
        def wrapper(*arguments: Any) -> None:
            began = clocks(time.thread_time)
            function(*arguments)
            seconds[:] += counts_for * (clocks(time.thread_time) - began)

        return wrapper

    with (
        mock.patch.object(Saver, "save", timed(Saver.save, HELD_UP)),
        mock.patch.object(Saver, "close_part", timed(Saver.close_part, HELD_UP)),
        mock.patch.object(Saver, "_write", timed(Saver._write, BUSY)),
        mock.patch.object(Checkpoint, "save", timed(Checkpoint.save, HELD_UP + BUSY)),
    ):
        yield seconds


def measure(name: str, particles: int, folder: Path, compare: bool) -> None:
    model, output = one_by_one() if name == "one-by-one" else resolve_model(name), folder / f"{name}.nc"
    omc_mpi.sample(model, method="omc", particles=1000, quiet=True).save(folder / "warm-up.nc")
    began = clocks()
    with timing_saves() as saving:
        posterior = omc_mpi.sample(model, method="omc", particles=particles, output=output, quiet=True)
    total = clocks() - began
    megabytes = sum(path.stat().st_size for path in folder_of(output).iterdir()) / 1e6
    print(f"{name}: {particles} particles, {posterior.simulations} simulations, {megabytes:.0f} MB of checkpoints")
    for clock, spent, whole in zip(("wall", "CPU"), saving, total, strict=True):
        print(f"  saving, {clock}: {spent:.2f} s of {whole:.1f} s, {spent / whole:.1%}", flush=True)
    if compare:
        began = clocks()
        omc_mpi.sample(model, method="omc", particles=particles, quiet=True).save(folder / "plain.nc")
        wall, cpu = clocks() - began
        print(f"  without checkpoints: {wall:.1f} s wall, {cpu:.1f} s CPU", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS, help="built-in names, or one-by-one")
    parser.add_argument("--particles", type=int, default=1_000_000)
    parser.add_argument("--folder", help="where to write (default: the temporary folder)")
    parser.add_argument("--no-comparison", action="store_true", help="skip the runs without checkpoints")
    arguments = parser.parse_args()
    for name in arguments.models:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            measure(name, arguments.particles, Path(folder), not arguments.no_comparison)


if __name__ == "__main__":
    main()
