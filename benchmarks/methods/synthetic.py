"""`--method synthetic` on models as people write them: its errors, ESS, warnings and CPU time.

    python -m benchmarks.methods.synthetic FOLDER [--models gk7,ricker] [--seeds 1,2,3] [--budget N]

FOLDER holds field/ with its reference/, and sbibm/.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy import special, stats

import omc_mpi
from benchmarks.support.launching import ROOT
from benchmarks.support.markdown import header, row
from benchmarks.support.sbibm_tasks import TASKS, load_case, make_model
from omc_mpi.numerics.arrays import Array
from omc_mpi.problems import mg1
from omc_mpi.results.agreement import Reference, disagreement
from omc_mpi.simulation.loading import load_model

BUDGET = 20_000
LARGER_BUDGETS = dict.fromkeys(("lv_jump", "mg1", "bernoulli_glm"), 50_000)
HEADINGS = (
    "Model",
    "Seed",
    "Simulations",
    "Worst mean",
    "sd ratios",
    "Verdict",
    "ESS",
    "Worst KS",
    "CPU s",
    "Warnings",
)


def bernoulli_glm(folder: Path, observed: Array) -> omc_mpi.Model:
    design = np.loadtxt(folder / "sbibm/bernoulli_glm/files/design_matrix.csv", delimiter=",")
    shift = np.eye(9, k=-1)
    root = np.eye(9) - 2 * shift + shift @ shift + np.diag(np.sqrt(np.arange(9) / 9))
    weights = stats.multivariate_normal(np.zeros(9), np.linalg.inv(root.T @ root))
    priors = {"offset": stats.norm(0, np.sqrt(2)), tuple(f"weight{k}" for k in range(9)): weights}
    return omc_mpi.Model(lambda theta, rng: rng.binomial(1, special.expit(design @ theta)) @ design, priors, observed)


def load(folder: Path, name: str) -> tuple[omc_mpi.Model, Array]:
    """A model and draws from its posterior."""
    if name == "bernoulli_glm" or name in TASKS:
        observed, draws = load_case(folder / "sbibm", name, 1)
        return make_model(name, observed) if name in TASKS else bernoulli_glm(folder, observed), draws
    if name == "mg1":
        model, reference = mg1.model, ROOT / "omc_mpi/problems/data/mg1-abc-eps0.1.csv"
    else:
        model, reference = load_model(str(folder / f"field/{name}.py")), folder / f"field/reference/{name}.csv"
    return model, np.loadtxt(reference, delimiter=",", skiprows=1, ndmin=2)


def verdict(shift: float, ratios: Array) -> str:
    if shift <= 0.25 and ratios.min() >= 0.8 and ratios.max() <= 1.25:
        return "close"
    return "wrong" if shift > 0.5 or ratios.min() < 0.67 or ratios.max() > 1.5 else "between"


def measure(model: omc_mpi.Model, reference: Array, seed: int, budget: int) -> list[object]:
    began = time.process_time()
    posterior = omc_mpi.sample(model, method="synthetic", budget=budget, seed=seed, quiet=True)
    seconds = time.process_time() - began
    shift = np.abs((posterior.mean() - reference.mean(axis=0)) / reference.std(axis=0)).max()
    ratios = posterior.std() / reference.std(axis=0)
    return [
        posterior.simulations,
        f"{shift:.2f}",
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        verdict(shift, ratios),
        f"{posterior.ess:.0f}",
        f"{disagreement(posterior, Reference.from_draws(reference)):.2f}",
        f"{seconds:.0f}",
        "; ".join(" ".join(warning.split()[:5]) for warning in posterior.warnings),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.methods.synthetic", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", help="also any of sbibm's tasks (default: field/, mg1 and bernoulli_glm)")
    parser.add_argument("--seeds", default="1,2,3")
    parser.add_argument("--budget", type=int)
    options = parser.parse_args()
    usual = [*sorted(path.stem for path in options.folder.glob("field/*.py")), "mg1", "bernoulli_glm"]
    header(*HEADINGS)
    for name in options.models.split(",") if options.models else usual:
        model, reference = load(options.folder, name)
        budget = options.budget or LARGER_BUDGETS.get(name, BUDGET)
        for seed in map(int, options.seeds.split(",")):
            row(f"`{name}`", seed, *measure(model, reference, seed, budget))


if __name__ == "__main__":
    main()
