"""What the pictures have in common."""

import contextlib
import math
import re
import textwrap
from typing import Any

import numpy as np

from omc_mpi.errors import import_extra
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import weighted_quantiles
from omc_mpi.results.estimate import Estimate

# Told apart with any colour vision, and in grey.
DARK, MEDIUM, LIGHT = "#14507a", "#5b9bc8", "#c3dcee"
MARK, GREY = "#d55e00", "#6b6b6b"
TAIL = 0.002
MOST_QUARTILE_RANGES = 10
MATHEMATICS = re.compile(r"^\$.+\$$|\$(?!\s)[^$]+(?<!\s)\$(?!\d)")
"""Dollars that hug what they enclose, unlike those of "from $5 to $10"."""
LONGEST_MATHEMATICS = 200
"""Characters. Parsing takes long, and the label would not fit."""


def require_matplotlib(module: str = "figure") -> Any:
    return import_extra(f"matplotlib.{module}", "plot", "Plotting")


def new_figure(width: float, height: float, layout: Any = "constrained") -> Any:
    require_matplotlib()
    from omc_mpi.results.plots.figure import InlineFigure

    return InlineFigure(figsize=(width, height), layout=layout)


def tidy(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(8)
    return axes


def label(name: str) -> str:
    """A parameter's or statistic's name: as mathematics where that parses, and as plain text where not."""
    if name.isprintable() and len(name) <= LONGEST_MATHEMATICS and MATHEMATICS.search(name):
        with contextlib.suppress(ValueError, RecursionError):
            require_matplotlib("mathtext").MathTextParser("path").parse(name)
            return name
    return literal(name)


def literal(name: str, width: int = 24) -> str:
    """A user's name, kept from being read as mathematics and from running into its neighbour."""
    return "\n".join(textwrap.wrap(name, width, max_lines=2, placeholder="…")).replace("$", r"\$")


def caption(posterior: Estimate) -> str:
    model, method = (posterior.settings.get(name) for name in ("model", "method"))
    tolerance = f", ε = {posterior.epsilon:.3g}" * bool(posterior.epsilon)
    text = f"{literal(str(model), 40)}: {method}{tolerance}, ESS {posterior.ess:,.0f}"
    caveats = ["partial"] * (not posterior.complete) + ["has warnings"] * bool(posterior.warnings)
    return text + f" ({', '.join(caveats)})" * bool(caveats)


def extent(values: Array, weights: Array, including: float | None = None) -> tuple[float, float]:
    """The bulk of a sample: a few far points must not squeeze the rest into one bin."""
    levels = np.array([TAIL, 0.05, 0.25, 0.75, 0.95, 1 - TAIL])
    least, low, first, third, high, most = weighted_quantiles(values[:, None], weights, levels)[:, 0]
    reach = MOST_QUARTILE_RANGES * (third - first) or np.inf
    ends = [max(least, low - reach), min(most, high + reach), *([] if including is None else [including])]
    margin = 0.08 * np.ptp(ends) or 0.01 * abs(least) or 1.0
    return min(ends) - margin, max(ends) + margin


def bin_count(values: Array, weights: Array, effective_size: float, span: float) -> int:
    """Freedman and Diaconis' rule, which sees a narrow peak; but no fewer than separate modes need."""
    first, third = weighted_quantiles(values[:, None], weights, np.array([0.25, 0.75]))[:, 0]
    per_root = max(2.0, span / (2.5 * (third - first or span)))
    return int(np.clip(per_root * effective_size ** (1 / 3), 8, 80))


def whole_edges(low: float, high: float, bins: int) -> Array:
    """At most about so many bins, each with equally many whole numbers: these fall unevenly into any others."""
    step = math.ceil((high - low) / bins)
    return np.arange(math.floor(low) - 0.5, high + step, step)
