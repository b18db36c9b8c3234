"""A condition that cuts a region out of the priors, and the share of their mass that it keeps."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream

LEAST_SHARE = 1e-3
"""Methods draw from the priors and discard what is outside, which stops paying below this."""
FIRST_KEPT, KEPT = 8, 10_000
"""Draws that must meet the condition: when the model is made, and to know their share to 1% at the worst."""
MOST_DRAWS, BATCH = 2**20, 512


class Constraint:
    def __init__(self, holds: Callable[[Array], Any], from_unit: Callable[[Array], Array], dim: int) -> None:
        """`holds` judges one θ. `from_unit` draws from the priors as they are without it."""
        self._holds, self._from_unit, self._dim = holds, from_unit, dim
        kept, tried = self._sample(FIRST_KEPT, round(FIRST_KEPT / LEAST_SHARE))
        if len(kept) < FIRST_KEPT:
            raise InputError(
                f"The constraint holds for {len(kept)} of {tried:,} draws from the priors, which is too few. Check it, "
                "narrow the priors, or infer parameters that meet it by themselves, such as the gaps between ordered "
                "values. An equation is no constraint: work that parameter out in the simulator."
            )

    def met(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([self._verdict(row) for row in theta.copy()], bool)

    def redraw(self, theta: Array, points: Array) -> Array:
        """Replace the rows that fail by draws that follow from their own points alone."""
        keys, failing, attempt = (points[:, 0] * 2**53).astype(np.int64), np.flatnonzero(~self.met(theta)), 0
        while len(failing):
            theta[failing] = self._from_unit(Stream(0, "redraw").uniform(keys[failing], self._dim, attempt))
            failing, attempt = failing[~self.met(theta[failing])], attempt + 1
        return theta

    @property
    def draws(self) -> Array:
        return self._measured[0]

    @property
    def log_share(self) -> float:
        return math.log(len(self.draws) / self._measured[1])

    @cached_property
    def _measured(self) -> tuple[Array, int]:
        return self._sample(KEPT, MOST_DRAWS)

    def _sample(self, wanted: int, most: int) -> tuple[Array, int]:
        """Evenly spread draws that meet the condition, and how many were tried."""
        kept, count, tried = [], 0, 0
        while count < wanted and tried < most:
            theta = self._from_unit(Stream(0, "constraint").spread(np.zeros(1), self._dim, tried + np.arange(BATCH)))
            kept.append(theta[self.met(theta)])
            count, tried = count + len(kept[-1]), tried + BATCH
        return np.concatenate(kept), tried

    def _verdict(self, theta: Array) -> bool:
        try:
            verdict = self._holds(theta)
            if isinstance(verdict, bool | np.bool_):
                return bool(verdict)
            if np.asarray(verdict).dtype != bool:
                raise TypeError(f"it returned {verdict!r:.60}")
            return bool(np.all(verdict))
        except Exception as error:
            raise InputError(
                f"The constraint failed at θ = {theta.tolist()} ({type(error).__name__}: {error}). It must take one "
                "θ, as a dict if named=True, and return True or False wherever the priors have mass."
            ) from error
