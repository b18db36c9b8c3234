"""Pictures of a posterior. Figures are made without pyplot, so they need no screen and leave no state."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omc_mpi.errors import InputError
from omc_mpi.files import replacing
from omc_mpi.model.model import Model
from omc_mpi.results.checks.predictive import Predictive, simulate_predictive
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.plots import choosing
from omc_mpi.results.plots.corner import corner_figure
from omc_mpi.results.plots.diagnostics import diagnostics_figure
from omc_mpi.results.plots.forest import forest_figure
from omc_mpi.results.plots.paths import paths_figure
from omc_mpi.results.plots.predictive import predictive_figure
from omc_mpi.results.plots.style import require_matplotlib

KINDS = ("corner", "forest", "paths", "diagnostics", "predictive")
SUFFIXES = (".png", ".pdf", ".svg")
DOTS_PER_INCH = 150


def plot(
    posterior: Estimate,
    path: str | os.PathLike[str] | None,
    kind: str,
    parameters: Sequence[str] | None,
    model: Model | None,
    draws: int,
) -> Any:
    check_ready(None if path is None else Path(path))
    named = None if parameters is None or kind not in ("corner", "forest") else choosing.chosen(posterior, parameters)
    if kind == "corner" and fits_corner(posterior, parameters):
        figure = corner_figure(posterior, choosing.flat(named) if named else choosing.for_corner(posterior))
    elif kind in ("corner", "forest"):
        figure = forest_figure(posterior, named or choosing.beyond_corner(posterior) or choosing.everything(posterior))
    elif kind == "paths":
        figure = paths_figure(posterior)
    elif kind == "diagnostics":
        figure = diagnostics_figure(posterior)
    elif kind != "predictive":
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")
    else:
        figure = predictive_figure(posterior, predictive_of(posterior, model, draws))
    if path is not None:
        save(figure, Path(path))
    return figure


def fits_corner(posterior: Estimate, parameters: Sequence[str] | None) -> bool:
    """If not, a forest plot takes its place."""
    return parameters is None or len(choosing.flat(choosing.chosen(posterior, parameters))) <= choosing.MOST_IN_CORNER


def usual_kinds(posterior: Estimate, parameters: Sequence[str] | None) -> list[str]:
    """All, but the forest plot and the paths only if they add to the corner plot."""
    adds = {"forest": choosing.beyond_corner(posterior), "paths": choosing.path_names(posterior)}
    return [kind for kind in KINDS if kind not in adds or (parameters is None and adds[kind])]


def predictive_of(posterior: Estimate, model: Model | None, draws: int) -> Predictive:
    """New simulations if there is a model, and otherwise those that the run kept."""
    if isinstance(model, Model):
        return simulate_predictive(posterior, model, draws)
    if model is not None:
        raise InputError(f"model must be the run's omc_mpi.Model, not {model!r}.")
    if (kept := Predictive.kept_by(posterior)) is None or not len(kept.statistics):
        raise InputError("The posterior holds no predictive simulations. Give the model, or run with --predictive N.")
    return kept


def check_ready(path: Path | None) -> None:
    """Refuse before any simulation is spent on a picture that cannot be made."""
    require_matplotlib()
    if path is not None and path.suffix.lower() not in SUFFIXES:
        raise InputError(f"The name of a picture must end in {', '.join(SUFFIXES)}, unlike {path}.")
    if path is not None and not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} is missing or cannot be written to.")


def save(figure: Any, path: Path) -> None:
    with replacing(path) as aside:
        figure.savefig(aside, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)
