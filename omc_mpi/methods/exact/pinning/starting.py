"""Starting each search beside its root, by a forecast from θ. That keeps it off clips and steep stretches."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.pinning.forecasting import Forecast, from_scale, on_each_scale
from omc_mpi.methods.exact.pinning.inverting import Starts
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.numerics.arrays import Array

STEPS_OFF = 2  # A search that began on its root would need a step away and a step back to learn its slope.
REACH = 0.5  # Beyond the range of the fitted roots, in widths of it. A polynomial runs wild far from its points.


@dataclass(frozen=True)
class RootForecast:
    scale: Array  # (pins,)
    forecast: Forecast  # (2, pins): the root on that scale, and the log of the slope's size.
    low: Array  # (2, pins), like the next.
    high: Array

    @staticmethod
    @np.errstate(all="ignore")
    def fitted(points: Array, roots: Starts, *, degree: int) -> "RootForecast":
        """`roots` has NaN for those that were not found."""
        scaled = on_each_scale(roots.value)
        spans = np.fmax.reduce(scaled) - np.fmin.reduce(scaled)
        errors = Forecast.fitted(points, scaled, degree=degree).error / spans
        errors[np.isnan(errors) | (np.isnan(scaled) & ~np.isnan(scaled[:, :1])).any(axis=0)] = np.inf
        scale = errors.argmin(axis=0)
        found = np.stack([scaled[:, scale, np.arange(len(scale))], np.log(np.abs(roots.slope))], axis=1)
        low = np.fmin.reduce(found)
        high = np.fmax.reduce(found)
        reach = REACH * (high - low)
        return RootForecast(scale, Forecast.fitted(points, found, degree=degree), low - reach, high + reach)

    def starts_at(self, points: Array, pins: Readings) -> Starts:
        usual = Starts.usual(pins, count=len(points))
        scaled, log_slope = self.forecast.at(points).clip(self.low, self.high).swapaxes(0, 1)
        slope = np.copysign(np.exp(log_slope), pins.slope)
        value = from_scale(self.scale, scaled) + STEPS_OFF * pins.step * np.abs(pins.slope / slope)
        usable = np.isfinite(value) & np.isfinite(slope) & pins.searched_finely
        usable &= ~pins.by_logit | ((value > 0) & (value < 1))
        return Starts(np.where(usable, value, usual.value), np.where(usable, slope, usual.slope))
