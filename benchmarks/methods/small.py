"""The default method on small models with rare branches and hard shapes: is it ever wrong without a warning?

    python -m benchmarks.methods.small FOLDER [NAME ...] [--seeds FIRST END] [--each]

FOLDER/small has the models as NAME.py. Its folder `reference` has their draws as NAME.csv, and log_evidence.json.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.programs.judging import Case, parser_for, report
from omc_mpi.runtime.job import resolve_model

EVIDENCE_ACCURACY = 0.1  # The references come from sampling.


def cases(folder: Path, names: list[str], seeds: range) -> Iterator[Case]:
    evidences = json.loads((folder / "reference/log_evidence.json").read_text())
    for name in names or sorted(path.stem for path in folder.glob("*.py")):
        model = resolve_model(folder / f"{name}.py")
        draws = np.loadtxt(folder / "reference" / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)
        for seed in seeds:
            yield Case(f"{name} {seed}", model, seed, draws, evidences[name], EVIDENCE_ACCURACY)


def main() -> None:
    parser = parser_for(__doc__, seeds=(0, 10))
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="(default: all)")
    options = parser.parse_args()
    report(cases(options.folder / "small", options.names, range(*options.seeds)), options)


if __name__ == "__main__":
    main()
