"""Which statistics show any tie to z or its squares: alone, given the others, or in a product with another."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.methods.synthetic.statistics import decorrelation
from omc_mpi.methods.synthetic.training.steps import Step
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.blocks import blocks
from omc_mpi.numerics.rows import Rows

FALSE_LEADS = 0.01  # The chance that any useless statistic is kept.
TESTS_PER_PAIR = 4  # Of a parameter and a product: two powers of the one, and two forms of the other.


@dataclass
class Evidence(Rows):
    score: Array  # (Dy,): the largest of a statistic's tests, each of which is about standard normal by chance.

    def informative(self) -> Array:
        parameters, statistics = self.score.shape
        tests = TESTS_PER_PAIR * parameters * statistics * (statistics + 1)
        return self.score.max(axis=0) > -special.ndtri(FALSE_LEADS / tests / 2)


@dataclass(frozen=True)
class Screen(Step[Evidence]):
    """Each task tests one target. They share the rescaled statistics, and the targets: as a rule, z whitened."""

    gives = Evidence

    def work(self, task: int, shared: tuple[Array, Array], rng: np.random.Generator) -> Evidence:
        table, white = shared
        count = table.shape[1]
        inverse = decorrelation(table[:-1], power=1)
        sums, squares = np.zeros((2, TESTS_PER_PAIR, count, count + 1))
        for rows in blocks(np.arange(len(white)), count):
            plain = table[rows].astype(float)
            for form, columns in enumerate((plain, plain @ inverse)):
                partners = np.column_stack([columns, np.ones(len(rows))])
                for power, target in enumerate((white[rows, task], white[rows, task] ** 2 - 1)):
                    terms = columns * target[:, None]
                    sums[2 * form + power] += terms.T @ partners
                    squares[2 * form + power] += (terms**2).T @ partners**2
        # Each sum over the root of its own squares, which heavy tails cannot inflate.
        return Evidence((np.abs(sums) / np.sqrt(squares + np.finfo(float).tiny)).max(axis=(0, 2)))
