"""Whether `omc` is calibrated on a posterior of two modes. The ranks test the modes' masses and their shapes."""

import sys

import numpy as np
from scipy import stats

from benchmarks.support import markdown
from benchmarks.support.additive import Additive, kink
from omc_mpi.priors import Uniform

OBSERVATIONS = 200
LEVEL = 1e-3


def main() -> int:
    rng, ranks = np.random.default_rng(0), []
    for seed, truth in enumerate(rng.uniform(-2, 8, size=OBSERVATIONS)):
        case = Additive(kink, [Uniform(-2, 8)], [kink(truth) + 0.1 * rng.normal()], 0.1)
        posterior = case.sample(particles=256, seed=seed)
        ranks.append(posterior.weights[posterior.theta[:, 0] < truth].sum())
    test = stats.kstest(ranks, "uniform")
    markdown.header("observations", "KS distance of the ranks from uniform", "p")
    markdown.row(OBSERVATIONS, f"{test.statistic:.3f}", f"{test.pvalue:.2g}")
    return int(test.pvalue <= LEVEL)


if __name__ == "__main__":
    sys.exit(main())
