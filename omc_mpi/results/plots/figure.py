"""A figure that a notebook can show. This module imports matplotlib, so it is itself imported late."""

import io

from matplotlib.figure import Figure


class InlineFigure(Figure):
    """Jupyter learns to draw a plain `Figure` only once pyplot has made one."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
