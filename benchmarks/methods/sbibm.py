"""Nine sbibm tasks, as simulators of `rng` with no option but a budget: C2ST, beside the best that is published.

    python -m benchmarks.methods.sbibm FOLDER [TASK ...]

The folder is laid out as benchmarks/support/field.py says. Seed s takes observation s + 1. The draws are those of
`resample(10_000, distinct=True)`. The classifier takes far longer than the inference, and --folds cuts that.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np

import omc_mpi
from benchmarks.support import field
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.smoothing import least_particles

BUDGETS = (1000, 10_000, 100_000)
FOLDS = 5
PUBLISHED = {
    "two_moons": (0.643, 0.554, 0.530),
    "gaussian_linear": (0.628, 0.536, 0.506),
    "gaussian_linear_uniform": (np.nan, 0.527, 0.506),
    "gaussian_mixture": (0.697, 0.551, 0.531),
    "slcp": (0.921, 0.713, 0.578),
    "lotka_volterra": (0.909, 0.738, 0.695),
    "sir": (0.637, 0.561, 0.547),
    "bernoulli_glm": (0.634, 0.553, 0.522),
    "bernoulli_glm_raw": (np.nan, 0.658, 0.552),
}
"""The best of any method in sbi-benchmark/results at each budget: means over ten observations, where known."""


def c2st(reference: Array, draws: Array, folds: int) -> float:
    """The accuracy of sbibm's classifier at telling the draws from the reference's, on so many of its five folds."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    points = ((np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0)).astype(np.float32)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    classifier = MLPClassifier((10 * points.shape[1],) * 2, max_iter=10_000, random_state=1)
    splits = list(itertools.islice(KFold(FOLDS, shuffle=True, random_state=1).split(points), folds))
    return float(cross_val_score(classifier, points, labels, cv=splits).mean())


def draws_of(posterior: omc_mpi.Posterior, count: int) -> Array:
    """Distinct ones, unless the ESS is too low to fit them to. The classifier then sees any repeats."""
    return posterior.resample(count, distinct=posterior.ess >= least_particles(len(posterior.names)))


def measure(task: str, budget: int, options: argparse.Namespace) -> None:
    methods, sizes, scores = set(), [], []
    for seed in options.seeds:
        model, reference = field.load(options.folder, task, seed % 3 + 1)
        posterior, _ = infer(model, "auto", budget, seed)
        methods.add(f"`{posterior.settings['method']}`")
        sizes.append(posterior.ess)
        scores.append(c2st(reference, draws_of(posterior, len(reference)), options.folds))
    each, best = " / ".join(f"{score:.3f}" for score in scores), PUBLISHED[task][BUDGETS.index(budget)]
    figures = f"{min(sizes):,.0f}", each, f"{np.mean(scores):.3f}", f"{best:.3f}"
    row(f"`{task}`", f"{budget:,}", ", ".join(sorted(methods)), *figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", default=list(PUBLISHED), help="(default: all)")
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS, choices=BUDGETS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--folds", type=int, default=FOLDS, choices=range(1, FOLDS + 1))
    options = parser.parse_args()
    header("Task", "`--budget`", "Method", "Least ESS", "C2ST of each", "Mean", "Best published")
    for budget, task in itertools.product(options.budgets, options.tasks):
        measure(task, budget, options)


if __name__ == "__main__":
    main()
