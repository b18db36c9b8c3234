"""Every benchmark, one after another. Run it on a quiet machine."""

import argparse
import subprocess
import sys

from benchmarks.support.launching import ROOT

BENCHMARKS = (
    "methods.simulations",
    "runtime.overhead",
    "peers",
    "runtime.scaling",
    "runtime.many_ranks",
    "runtime.schedules",
    "runtime.projection",
    "runtime.series",
    "runtime.fits",
    "checkpoint.cost",
    "checkpoint.kills",
    "runtime.large_gather",
    "simulation.simulators",
    "simulation.tracing",
    "optimizers",
    "methods.queue",
    "methods.many_readings",
    "methods.many_groups",
    "programs",
    "methods.robust",
    "methods.abc_agreement",
    "validation.faults",
    "validation.roots",
)
WITH_FIELD = (
    "methods.default",
    "methods.hard",
    "methods.hidden",
    "methods.series",
    "methods.rough",
    "methods.extension",
    "methods.small",
    "methods.sbibm",
    "methods.verdicts",
    "methods.advice",
    "peers.rough",
    "peers.hard",
    "peers.series",
    "methods.hidden_path",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--sbibm", metavar="FOLDER", help="sbibm's tasks folder, for the benchmarks that need it")
    parser.add_argument("--field", metavar="FOLDER", help="the folder that benchmarks/support/field.py describes")
    commands, options = {name: [] for name in BENCHMARKS}, parser.parse_args()
    if options.field:
        commands |= dict.fromkeys(WITH_FIELD, [options.field]) | {"validation.field": [f"{options.field}/field"]}
    if folder := options.sbibm:
        commands["methods.simulations"] = ["--sbibm", folder]
    failed = []
    for name, arguments in commands.items():
        print(f"\n## {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], cwd=ROOT).returncode:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
