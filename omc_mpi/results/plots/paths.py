"""The hidden paths that a `Steps` model keeps, given all the data."""

import math
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.checks.predictive import series_of
from omc_mpi.results.data_form import Series, series_of_path
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.plots import bands, style
from omc_mpi.results.plots.choosing import Column, path_names
from omc_mpi.results.plots.forest import quantiles_of

MOST_PANELS = 12
MOST_MARKERS = 200


def paths_figure(posterior: Estimate) -> Any:
    paths = _paths(posterior)
    if not paths:
        raise InputError('The posterior holds no hidden path. That takes a Steps model with keep=["NAME"].')
    shown = paths[:MOST_PANELS]
    columns = 1 + (len(shown) > 3)
    rows = math.ceil(len(shown) / columns)
    figure = style.new_figure(max(7.5, 4.5 * columns), 1.2 + 2.3 * rows)
    legend: dict[str, Any] = {}
    readings = _readings_by_path(posterior, shown)
    for number, (path, quantiles) in enumerate(shown):
        axes = style.tidy(figure.add_subplot(rows, columns, number + 1))
        bands.draw(axes, path, quantiles)
        if number in readings:
            _add_readings(axes, readings[number], posterior.observed[readings[number].statistics])
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    part = f"; {len(shown)} of {len(paths)}" * (len(shown) < len(paths))
    figure.suptitle(f"{style.caption(posterior)}\nHidden paths, given all the data{part}", fontsize=10)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False, fontsize=9)
    return figure


def _paths(posterior: Estimate) -> list[tuple[Series, Array]]:
    """Each with its quantiles."""
    weighted = posterior.weights > 0
    paths = []
    for name in path_names(posterior):
        assert posterior._data_form and posterior._data_form.times
        values = posterior.extras[name][weighted]
        entries = values.reshape(len(values), -1).T
        for path in series_of_path(name, values.shape[1:], posterior._data_form.times):
            own = [quantiles_of(Column(name, each), posterior.weights[weighted]) for each in entries[path.statistics]]
            paths.append((path, np.transpose(own)))
    return paths


def _readings_by_path(posterior: Estimate, paths: list[tuple[Series, Array]]) -> dict[int, Series]:
    """Nothing says which path a series measures, if any. It is the nearest, if the series falls on both sides of it."""
    chosen = {}
    for series in series_of(posterior):
        readings = posterior.observed[series.statistics]
        errors = [_errors(series, readings, path, quantiles[len(bands.BANDS)]) for path, quantiles in paths]
        fitting = [
            at for at, own in enumerate(errors) if len(own) and abs(own.mean()) < own.std() < np.nanstd(readings)
        ]
        if fitting:
            chosen[min(fitting, key=lambda at: np.square(errors[at]).mean())] = series
    return chosen


def _errors(series: Series, readings: Array, path: Series, median: Array) -> Array:
    median_at = dict(zip(path.at.tolist(), median, strict=True)) if path.at.dtype.kind != "U" else {}
    errors = readings - [median_at.get(time, np.nan) for time in series.at.tolist()]
    return errors[~np.isnan(errors)]


def _add_readings(axes: Any, series: Series, readings: Array) -> None:
    size = 3 if len(readings) <= MOST_MARKERS else 1
    axes.plot(series.at, readings, "o", color=style.MARK, markersize=size, label=style.label(series.name))
