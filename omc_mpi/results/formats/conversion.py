"""A posterior as the objects of other libraries, each of which is an extra."""

from typing import Any

from omc_mpi.errors import import_extra
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.formats import layout, spreadsheet


def to_pandas(posterior: Estimate, draws: int | None, seed: int) -> Any:
    pandas = import_extra("pandas", "pandas", "to_pandas")
    if draws is None:
        return pandas.DataFrame(spreadsheet.particle_columns(posterior))
    return pandas.DataFrame(spreadsheet.draw_columns(posterior, draws, seed))


def to_xarray(posterior: Estimate) -> Any:
    xarray, tree = import_extra("xarray", "xarray", "to_xarray"), layout.to_tree(posterior)
    groups = {
        name: xarray.Dataset({key: tuple(variable) for key, variable in variables.items()})
        for name, variables in tree.groups.items()
    }
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=tree.attributes), **groups})


def to_arviz(posterior: Estimate) -> Any:
    arviz, tree = import_extra("arviz", "arviz", "to_arviz"), to_xarray(posterior)
    if not arviz.__version__.startswith("0."):
        return tree
    return arviz.InferenceData(attrs=tree.attrs, **{name: group.to_dataset() for name, group in tree.children.items()})
