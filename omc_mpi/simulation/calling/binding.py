"""From a `Model` to the functions that an evaluator calls."""

from collections.abc import Callable
from typing import Any

from omc_mpi.model.model import Model
from omc_mpi.simulation.calling.function import JACOBIAN, SIMULATE, Function
from omc_mpi.simulation.calling.generator import with_generator


def output_function(model: Model) -> Function:
    """For a model with a u_dim: its simulator, with the row of kept values after the statistics."""
    if not model._kept.shapes:
        return model_functions(model)[SIMULATE]
    if model.jacobian == "jax":
        from omc_mpi.simulation.calling.autodiff import jax_outputs

        return jax_outputs(model)
    return Function(SIMULATE, model._outputs, (len(model.observed) + model._kept.width,), model.vectorized)


def model_functions(model: Model) -> dict[str, Function]:
    """The simulator, and whichever derivatives the model offers."""
    if model.jacobian == "jax":
        from omc_mpi.simulation.calling.autodiff import jax_functions

        return jax_functions(model)
    shapes = {SIMULATE: model.observed.shape, JACOBIAN: (len(model.observed), model.prior.dim)}
    calls: dict[str, Callable[..., Any]] = {SIMULATE: model._statistics}
    if model.jacobian is not None:
        calls[JACOBIAN] = model._slopes
    return {
        name: Function(name, call if model.u_dim else with_generator(call), shapes[name], model.vectorized)
        for name, call in calls.items()
    }
