"""Right answers, and the models of the tests that several files share."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy import special, stats

from omc_mpi.paper import answers
from omc_mpi.results.agreement import Reference

ROOT = Path(__file__).parents[2]
AIR_CONDITIONING = str(ROOT / "examples" / "air_conditioning.py")
reference_draws = answers.reference_draws


def _air_conditioning():
    hours = np.array([3, 5, 7, 18, 43, 85, 91, 98, 100, 130, 230, 487])
    grids = np.geomspace(0.05, 6, 600), np.geomspace(10, 5000, 600)
    shape, scale = np.meshgrid(*grids, indexing="ij")
    log_density = (shape - 1) * np.log(hours).sum() - hours.sum() / scale
    log_density -= len(hours) * (special.gammaln(shape) + shape * np.log(scale))
    log_density += stats.lognorm(1).logpdf(shape) + stats.lognorm(1, scale=100).logpdf(scale)
    return Reference.from_density(grids, np.exp(log_density - log_density.max()))


@cache
def exact_answer(model):
    """The posterior at ε = 0 of a built-in one-parameter problem, or of `AIR_CONDITIONING`."""
    return _air_conditioning() if model == AIR_CONDITIONING else answers.answer(model)
