"""`Posterior`: what a run gives its user."""

import os
from collections.abc import Sequence
from typing import Any

from omc_mpi.model.model import Model
from omc_mpi.results.estimate import Estimate


class Posterior(Estimate):
    """The weighted points of a run, with their summaries, pictures and file. `sample` and `load` return one.

    Arrays have a row for each point, and figures for the parameters come in the order of `names`.
    """

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        kind: str = "corner",
        *,
        parameters: Sequence[str] | None = None,
        model: Model | None = None,
        draws: int = 200,
    ) -> Any:
        """Return a matplotlib `Figure`, and save it if given a path. No screen is needed.

        Args:
            path: A file name that ends in .png, .pdf or .svg.
            kind: "corner", "forest", "paths", "diagnostics" or "predictive". The forest plot has a line for each value
                that the corner plot leaves out, such as the entries of a long array. "paths" has the bands of what a
                `Steps` model keeps.
            parameters: The parameters and extras that the corner or forest plot shows. A vector's name stands for all
                its entries. More than 12 entries always make a forest plot.
            model: The model to simulate for the predictive. Without it, the run's own predictive is drawn.
            draws: How many times to simulate `model`.
        """
        from omc_mpi.results import plots

        return plots.plot(self, path, kind, parameters, model, draws)

    def to_xarray(self) -> Any:
        """An `xarray.DataTree` with the groups of the posterior file."""
        from omc_mpi.results.formats import conversion

        return conversion.to_xarray(self)

    def to_arviz(self) -> Any:
        """The same groups for the installed ArviZ: an `InferenceData` for 0.x, and a `DataTree` for 1.x."""
        from omc_mpi.results.formats import conversion

        return conversion.to_arviz(self)

    def to_pandas(self, draws: int | None = None, seed: int = 0) -> Any:
        """A `DataFrame` of the points that have weight, with their extras and a `weight` that its `mean()` ignores.

        Args:
            draws: Give this many equally weighted draws instead.
            seed: The seed of those draws.
        """
        from omc_mpi.results.formats import conversion

        return conversion.to_pandas(self, draws, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF-4 file at `path`. An older one is replaced only once the new one is whole."""
        from omc_mpi.results.formats import netcdf

        netcdf.write(self, path)

    def __repr__(self) -> str:
        return f"<Posterior of {', '.join(self.names)}: ESS {self.ess:.0f} from {self.simulations} simulations>"

    def _repr_html_(self) -> str:
        from omc_mpi.results.tables import table

        return table.result_html(self)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read the posterior file at `path`. That runs no code, and needs no model."""
    from omc_mpi.results.formats import netcdf

    return Posterior(**vars(netcdf.read(path)))
