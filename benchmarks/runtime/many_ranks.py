"""`mpirun -n 256 python run_omc.py` on one Linux machine, within 12 GiB and with the result of one rank.

Memory is the peak of the proportional set size (PSS), summed over the launcher and all that it starts. The
number of ranks goes up in steps, and a step that would pass the limit is not taken.
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import omc_mpi
from benchmarks.support.launching import ROOT, launcher
from benchmarks.support.markdown import header, row

STEPS = (1, 8, 32, 64, 128, 256)
LIMIT_GIB = 12.0


def family(pid: int) -> Iterator[int]:
    yield pid
    with contextlib.suppress(OSError):
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            yield from family(int(child))


def pss_gib(pid: int) -> float:
    try:
        return int(Path(f"/proc/{pid}/smaps_rollup").read_text().partition("\nPss:")[2].split()[0]) / 2**20
    except (OSError, IndexError):
        return 0.0


def peak_memory(ranks: int, output: Path, options: list[str]) -> float:
    command = [*launcher(ranks), sys.executable, str(ROOT / "run_omc.py"), "--quiet", f"--output={output}", *options]
    peak = 0.0
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, sum(map(pss_gib, family(process.pid))))
            if peak > LIMIT_GIB:
                process.kill()
                sys.exit(f"{ranks} ranks passed {LIMIT_GIB:g} GiB, and were ended.")
            time.sleep(0.1)
    if process.returncode:
        sys.exit(f"{ranks} ranks exited with {process.returncode}.")
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options are passed to run_omc.py.")
    parser.add_argument("--up-to", type=int, default=STEPS[-1], metavar="RANKS")
    arguments, options = parser.parse_known_args()
    measured: list[tuple[int, float]] = []
    header("Ranks", "Seconds", "Peak GiB", "MiB per rank")
    with tempfile.TemporaryDirectory() as folder:
        for ranks in [*(step for step in STEPS if step < arguments.up_to), arguments.up_to]:
            if (
                len(measured) > 1
                and (expected := np.polyval(np.polyfit(*zip(*measured[-2:], strict=True), 1), ranks)) > LIMIT_GIB
            ):
                sys.exit(f"{ranks} ranks would take about {expected:.1f} GiB, so they are not tried.")
            began = time.monotonic()
            peak = peak_memory(ranks, Path(folder, f"{ranks}.nc"), options)
            measured.append((ranks, peak))
            row(ranks, f"{time.monotonic() - began:.1f}", f"{peak:.2f}", f"{1024 * peak / ranks:.1f}")
            one, many = (omc_mpi.load(Path(folder, f"{count}.nc")) for count in (1, ranks))
            if not (np.array_equal(one.theta, many.theta) and np.array_equal(one.weights, many.weights)):
                sys.exit(f"The result on {ranks} ranks differs from that on one.")
    print("Every result is the same, bit for bit.")


if __name__ == "__main__":
    main()
