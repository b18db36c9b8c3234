"""The picture of a calibration: how far each parameter's rank ECDF strays from the uniform, against its band."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import plots
from omc_mpi.results.plots import style
from omc_mpi.validation.uniformity import Band, band_for

MOST_PANELS, COLUMNS = 24, 4


def plot_ranks(
    ranks: Array, verdicts: dict[str, str], failing: Sequence[bool], path: str | os.PathLike[str] | None
) -> Any:
    """Of more parameters than fit, those that fail come first."""
    plots.check_ready(None if path is None else Path(path))
    if len(ranks) < 2:
        raise InputError("Too few inferences worked to draw their ranks.")
    shown = sorted(np.argsort(np.logical_not(failing), kind="stable")[:MOST_PANELS])
    columns, rows = min(len(shown), COLUMNS), math.ceil(len(shown) / COLUMNS)
    figure, band = style.new_figure(max(5, 3 * columns), 1 + 2.4 * rows), band_for(*ranks.shape)
    titles = [f"{style.label(name)}\n{verdict}" for name, verdict in verdicts.items()]
    for place, number in enumerate(shown, start=1):
        axes = style.tidy(figure.add_subplot(rows, columns, place))
        _panel(axes, band, ranks[:, number], style.MARK if failing[number] else style.DARK)
        axes.set_title(titles[number], fontsize=9.5)
    left_out = f"; {len(shown)} of {len(verdicts)} parameters" * (len(shown) < len(verdicts))
    figure.suptitle(f"Ranks of {len(ranks)} truths, and the band of a right posterior{left_out}", fontsize=10)
    figure.supxlabel("share of the posterior below the truth", fontsize=9.5)
    figure.supylabel("ECDF − uniform", fontsize=9.5)
    if path is not None:
        plots.save(figure, Path(path))
    return figure


def _panel(axes: Any, band: Band, ranks: Array, colour: str) -> None:
    def excess(counts: Array) -> Array:
        return np.append(0, counts / len(ranks) - band.levels)

    levels = np.append(0, band.levels)
    axes.fill_between(levels, excess(band.least), excess(band.most), color=style.LIGHT, linewidth=0)
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    axes.plot(levels, excess(band.counts(ranks)), color=colour, linewidth=1.4)
    axes.set_xlim(0, 1)
