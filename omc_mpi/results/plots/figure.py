"""A figure that a notebook can show. This module imports matplotlib, so it is itself imported late."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure

from omc_mpi.results.plots import fonts


class InlineFigure(Figure):
    """Jupyter learns to draw a plain `Figure` only once pyplot has made one."""

    def draw(self, renderer: Any) -> None:
        """With fonts for all its names. One note stands for matplotlib's warning about each letter that has none."""
        fonts.supply(self)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", fonts.GLYPH_WARNINGS)
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
