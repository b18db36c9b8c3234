"""How good a fit is: what it is worth in independent draws, and what its user must be told."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.conditioning import Fit
from omc_mpi.methods.synthetic.likeness import Likeness
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding

MOVING = 0.3  # A `Fit.move` above this means that the rounds have not found the posterior yet.
MOST_ERROR = 0.2  # In sds. A mean that is half an sd off is plainly wrong, and must be rare below this.
# From one fit to the next.
MOST_SHIFT = 0.5
MOST_STRETCH = np.log(1.3)
# Of held-out scores, beyond this many standard errors.
MISFIT_SHIFT = 0.15
MISFIT_STRETCH = np.log(1.12)
MISFIT_ERRORS = 3.0
SURE_ERRORS = 2.0  # Beyond so many, they lower the ESS.
LEAST_TERMS = 3  # A mixture's own: only some of the simulations lie near the data.
MOST_BIAS = 0.3  # In sds, on simulations that are like the data.
FAR_IN_THE_PRIOR = 3.7  # In scores. An event too rare for the simulations to show is then as likely.
LEAST_PUBLISHED_ROWS = 4  # So that even a useless fit has Monte Carlo errors to show.
LEAST_WITHIN = 100  # Simulations of a table, to vouch for the shape of a posterior.
MOST_NAMED = 6
RAW_DATA = 100  # So many statistics may each say too little to be kept, and yet say much together.
ROWS_PER_PRODUCT = 10  # With fewer for each pair of statistics, summaries may miss what the pairs say.


@dataclass(frozen=True)
class Judgement:
    fit: Fit
    before: Fit | None
    of_table: bool = False  # Whether it has learnt from a table alone, and so had no rounds to settle in.

    @property
    def moving(self) -> bool:
        return bool(self.fit.move > MOVING)

    @property
    def worth(self) -> int:
        """The number of independent draws whose error would be that of the fit."""
        fit = self.fit
        likeness = self._likeness
        shift, stretch = self._misfit()
        # Only what the tests show beyond doubt counts. Their own noise would make the ESS leap from fit to fit.
        misfit = (np.maximum(shift**2, 2 * stretch**2) - SURE_ERRORS**2 / len(fit.scores)).clip(0)
        tested = np.mean(misfit + likeness.sure_bias**2) / 2
        untested = likeness.rare.any() / (likeness.peers + 1)
        # Each statistic that regressions must learn to combine adds to their error, even if the folds agree by chance.
        terms = LEAST_TERMS + (0 if fit.trials else max(0, fit.used.sum() - len(fit.mean)))
        return math.ceil(1 / (self._variance + tested + untested + terms / fit.rows))

    @property
    def rows(self) -> int:
        """As many rows as give the Monte Carlo error of `worth` draws.

        With many parameters, part of the spread stays within the rows, where that error does not see it.
        """
        return max(LEAST_PUBLISHED_ROWS, round(self.worth * (1 - self.worth ** (-2 / len(self.fit.mean)))))

    @property
    def unsettled(self) -> Array:
        """For each parameter, whether more simulations might well change its posterior."""
        fit = self.fit
        before = self.before
        if before is None:
            return (fit.error > MOST_ERROR) | (self.moving and not self.of_table)
        shifted = np.abs(fit.mean - before.mean) > MOST_SHIFT * fit.sd
        return (fit.error > MOST_ERROR) | shifted | (np.abs(np.log(fit.sd / before.sd)) > MOST_STRETCH)

    @property
    def misfitted(self) -> Array:
        """For each parameter, whether it failed the test on held-out simulations."""
        shift, stretch = self._misfit()
        noise = MISFIT_ERRORS / np.sqrt(len(self.fit.scores))
        return (shift > MISFIT_SHIFT + noise) | (stretch > MISFIT_STRETCH + noise / np.sqrt(2))

    @property
    def biased(self) -> Array:
        """For each parameter, whether it failed the test on simulations that are unusual as the data are."""
        return self._likeness.bias > MOST_BIAS

    def warnings(self, model: Model, most: int) -> Iterator[Finding]:
        """`most` is the number of simulations beyond which a larger budget is no cure."""
        fit = self.fit
        likeness = self._likeness
        names = np.array(model.prior.names)
        used = len(fit.used) if len(fit.used) >= RAW_DATA else int(fit.used.sum())
        if len(fit.outlying):
            yield findings.DATA_OUTSIDE(names=statistic_names(model, fit.outlying))
        elif self._against_the_prior(model).any():
            yield findings.AGAINST_THE_PRIOR(names=names[self._against_the_prior(model)].tolist())
        if self.of_table and fit.within < LEAST_WITHIN and not len(fit.outlying):
            yield findings.TABLE_IS_THIN(count=round(float(fit.within)))
        if likeness.rare.any():
            yield findings.DATA_RARE(names=statistic_names(model, np.flatnonzero(likeness.rare)), count=likeness.peers)
        if self.biased.any():
            yield findings.FIT_FAILS_LIKE_DATA(names=names[self.biased].tolist())
        if self.unsettled.any():
            yield findings.FIT_UNSETTLED(names=names[self.unsettled].tolist(), most=most)
        if self.misfitted.any():
            yield findings.FIT_FAILS_TEST(names=names[self.misfitted].tolist(), count=len(fit.scores), most=most)
        if not fit.trials and ROWS_PER_PRODUCT * used * (used - 1) / 2 > fit.rows:
            yield findings.MANY_STATISTICS(count=used, rows=int(fit.rows))

    @property
    def _variance(self) -> float:
        """From the spread of the folds. So few tell it only roughly, so those of the fit before have their say too."""
        before = self.before
        if before is None or before.move > MOVING:
            return _fold_variance(self.fit)
        share = min(1.0, float(before.rows / self.fit.rows))  # It counts by that, and its variance shrinks by it too.
        return (_fold_variance(self.fit) + share**2 * _fold_variance(before)) / (1 + share)

    @property
    def _likeness(self) -> Likeness:
        """Blank if the data lie outside the model, since no simulation is like them and no budget would help."""
        fit = self.fit
        if fit.bias is ABSENT or len(fit.outlying):
            none = np.zeros(len(fit.mean))
            return Likeness(none, none, np.zeros(len(fit.used), bool), int(fit.rows))
        return Likeness(fit.bias, fit.sure_bias, fit.rare, int(fit.peers.item()))

    def _against_the_prior(self, model: Model) -> Array:
        """For each parameter, whether it lies far out in a tail. Near a bound, that is only a prior which is vague."""
        bound = np.where(self.fit.mean > 0, model.prior.upper, model.prior.lower)
        return (np.abs(self.fit.mean) > FAR_IN_THE_PRIOR) & np.isinf(bound)

    def _misfit(self) -> tuple[Array, Array]:
        """How far the held-out scores' mean and log sd are from 0."""
        scores = self.fit.scores
        return np.abs(scores.mean(axis=0)), np.abs(np.log(scores.std(axis=0) + np.finfo(float).eps))


def _fold_variance(fit: Fit) -> float:
    """One ESS must do for the means, the widths and an index's chances, so it goes by the worst."""
    variances = (fit.error**2, fit.mean_variance, fit.chance_variance)
    return float(max(np.mean(each) for each in variances if each is not ABSENT))


def statistic_names(model: Model, columns: Array) -> list[str]:
    names = list(dict.fromkeys(map(model._statistic_name, columns[:MOST_NAMED])))
    return names + ["..."] * (len(columns) > MOST_NAMED)
