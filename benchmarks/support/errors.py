"""How far a posterior's means and sds are from a reference's. It needs only NumPy, so that the peers can use it."""

from typing import NamedTuple

import numpy as np

CLOSE, WRONG = (0.25, 1.25), (0.5, 1.5)  # A mean's shift in reference sds, and the factor by which an sd is off.
ERRORS = 2  # Of Monte Carlo, which a posterior must be off by as well to be wrong.


class Errors(NamedTuple):
    shift: float
    ratios: np.ndarray

    @staticmethod
    def of(theta: np.ndarray, weights: np.ndarray, reference: np.ndarray) -> "Errors":
        """The reference has the first parameters.

        An indicator may have one value in all its draws. That gives no sd, and a chance of up to 3 / N for the other.
        """
        theta = theta[:, : reference.shape[1]]
        is_constant = np.ptp(reference, axis=0) == 0
        sd = np.where(is_constant, np.sqrt(3 / len(reference)), reference.std(axis=0))
        mean = np.average(theta, axis=0, weights=weights)
        variance = np.average((theta - mean) ** 2, axis=0, weights=weights)
        ratios = np.where(is_constant, 1.0, np.sqrt(variance) / sd)
        return Errors(float(np.max(np.abs(mean - reference.mean(axis=0)) / sd)), ratios)

    @property
    def stretch(self) -> float:
        return float(np.abs(np.log(self.ratios + 1e-300)).max())

    @property
    def close(self) -> bool:
        return self.shift <= CLOSE[0] and self.stretch <= np.log(CLOSE[1])

    def verdict(self, ess: float) -> str:
        error = ERRORS / ess**0.5
        wrong = self.shift > WRONG[0] + error or self.stretch > np.log(WRONG[1]) + error / 2**0.5
        return "close" if self.close else "wrong" if wrong else "near"
