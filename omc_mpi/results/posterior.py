"""`Posterior`: what a run gives its user."""

import os
from collections.abc import Sequence
from typing import Any

from omc_mpi.model.model import Model
from omc_mpi.results.estimate import Estimate


class Posterior(Estimate):
    """The weighted particles of a run, with their summaries, pictures and file."""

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
            kind: "corner", "diagnostics" or "predictive".
            parameters: The names that the corner plot shows.
            model: Simulated `draws` times for the predictive.
        """
        from omc_mpi.results import plots

        return plots.plot(self, path, kind, parameters, model, draws)

    def to_xarray(self) -> Any:
        """An `xarray.DataTree` with the groups of the posterior file."""
        from omc_mpi.results import layout

        return layout.to_xarray(layout.to_tree(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF-4 file. An older one is replaced only once the new one is whole."""
        from omc_mpi.results import netcdf

        netcdf.write(self, path)

    def __repr__(self) -> str:
        return f"<Posterior of {', '.join(self.names)}: ESS {self.ess:.0f} from {self.simulations} simulations>"


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read a posterior file."""
    from omc_mpi.results import netcdf

    return Posterior(**vars(netcdf.read(path)))
