"""Seven sbibm tasks at 100,000 simulations: ESS, agreement, C2ST and CPU time, beside the published C2ST.

    python -m benchmarks.methods.sbibm PATH/sbibm/tasks [--tasks slcp,sir] [--no-c2st] [--cache FOLDER]

C2ST takes far longer than the inference. With --cache each score is kept, under a hash of the draws that it
judges, so a second run trains only the classifiers that are missing or out of date.
"""

import argparse
import hashlib
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import omc_mpi
from benchmarks.support.markdown import header, row
from benchmarks.support.sbibm_tasks import TASKS, load_case, make_model
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.agreement import Reference, disagreement

OBSERVATIONS = (1, 2, 3)
PUBLISHED = {
    "two_moons": (0.663, 0.530),
    "gaussian_linear": (0.726, 0.506),
    "gaussian_linear_uniform": (0.794, 0.506),
    "gaussian_mixture": (0.673, 0.531),
    "slcp": (0.963, 0.578),
    "lotka_volterra": (0.995, 0.695),
    "sir": (0.613, 0.547),
}
"""C2ST of SMC-ABC and of the best neural method at 100,000 simulations: means over ten observations."""
HEADINGS = ("Task", "Method", "ESS", "Worst KS", "Simulations", "CPU s", "C2ST", "SMC-ABC", "Best neural")


class Result(NamedTuple):
    ess: float
    disagreement: float
    simulations: int
    seconds: float
    c2st: float


def c2st(reference: Array, draws: Array) -> float:
    """The five-fold accuracy of sbibm's classifier at telling the draws from the reference's."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    points = ((np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0)).astype(np.float32)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    classifier = MLPClassifier((10 * points.shape[1],) * 2, max_iter=10_000, random_state=1)
    return float(cross_val_score(classifier, points, labels, cv=KFold(5, shuffle=True, random_state=1)).mean())


def score(reference: Array, draws: Array, cache: Path | None, train: bool) -> float:
    """C2ST from the cache, or else by training; NaN if neither is allowed."""
    saved = cache and cache / hashlib.blake2b(reference.tobytes() + draws.tobytes(), digest_size=12).hexdigest()
    if saved and saved.exists():
        return float(saved.read_text())
    if not train:
        return np.nan
    accuracy = c2st(reference, draws)
    if saved:
        saved.parent.mkdir(parents=True, exist_ok=True)
        saved.write_text(f"{accuracy}\n")
    return accuracy


def method_for(task: str) -> str:
    return "robust" if task == "sir" else "exact"  # Its statistics are counts.


def measure(task: str, number: int, options: argparse.Namespace) -> Result:
    observation, reference = load_case(options.folder, task, number)
    method = method_for(task)
    # `exact` stops spending at an ESS of `particles`, so ask for more than the budget can buy.
    particles = options.budget if method == "exact" else None
    began = time.process_time()
    posterior = omc_mpi.sample(
        make_model(task, observation),
        method=method,
        particles=particles,
        budget=options.budget,
        seed=options.seed,
        quiet=True,
    )
    seconds = time.process_time() - began
    accuracy = score(reference, posterior.resample(len(reference)), options.cache, options.c2st)
    distance = disagreement(posterior, Reference.from_draws(reference))
    return Result(posterior.ess, distance, posterior.simulations, seconds, accuracy)


def cells(task: str, results: list[Result]) -> list[str]:
    ess, distance, simulations, seconds, accuracy = np.transpose(results)
    return [
        f"`{task}`",
        f"`{method_for(task)}`",
        " / ".join(f"{each:.0f}" for each in ess),
        f"{distance.max():.2f}",
        f"{simulations.max():,.0f}",
        f"{seconds.mean():.1f}",
        "not run" if np.isnan(accuracy).any() else f"{accuracy.mean():.3f}",
        *(f"{published:.3f}" for published in PUBLISHED[task]),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="the sbibm/tasks folder of a checkout of sbi-benchmark/sbibm")
    parser.add_argument("--tasks", type=lambda text: text.split(","), default=list(TASKS), help="comma-separated")
    parser.add_argument("--budget", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-c2st", dest="c2st", action="store_false", help="train no classifier")
    parser.add_argument("--cache", type=Path, help="a folder that keeps C2ST scores")
    options = parser.parse_args(arguments)
    for task in options.tasks:
        if task not in TASKS:
            parser.error(f"unknown task {task!r}; choose from {', '.join(TASKS)}")
        if not (options.folder / task / "files").is_dir():
            parser.error(f"{options.folder} has no {task}/files, so it is not sbibm's tasks folder")
    header(*HEADINGS)
    for task in options.tasks:
        results = [measure(task, number, options) for number in OBSERVATIONS]
        row(*cells(task, results))


if __name__ == "__main__":
    main()
