"""`jacobian="jax"`: the simulator compiled in double precision, with its exact derivatives."""

import contextlib
import copy
import inspect
import math
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from omc_mpi.errors import InputError, import_extra
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.calling.function import JACOBIAN, NOISE_JACOBIAN, SIMULATE, Function, WrongShape

BUFFER_NUMBERS = 2**14
"""Few enough that a call for one row wastes little time on copying."""
REVERSE_PAYS = 4
"""Inputs per statistic beyond which reverse mode is worth its memory."""

RowFunction = Callable[[Any, Any], Any]

_compiled: WeakKeyDictionary[Model, dict[str, Function]] = WeakKeyDictionary()
_compiled_outputs: WeakKeyDictionary[Model, Function] = WeakKeyDictionary()


def configure_jax() -> Any:
    """Import JAX and set it to double precision and one thread. Best called before the user's code runs."""
    os.environ.setdefault("PJRT_NPROC", "1")  # XLA sizes its thread pool by this, at the first computation.
    jax = import_extra("jax", "jax", 'jacobian="jax"')
    jax.config.update("jax_enable_x64", True)
    return jax


def jax_functions(model: Model) -> dict[str, Function]:
    """The simulator and its Jacobians for θ and u. Each is compiled once per model, at its first call."""
    jax = configure_jax()
    if model not in _compiled:
        with _constants_widened(jax, model.simulate):
            _compiled[model] = _trace(jax, model)
    return dict(_compiled[model])


def jax_outputs(model: Model) -> Function:
    """The simulator, with the row of kept values after the statistics."""
    jax = configure_jax()
    assert model.u_dim
    if model not in _compiled_outputs:
        shape = (len(model.observed) + model._kept.width,)
        with _constants_widened(jax, model.simulate):
            simulate = jax.jit(_for_one_row(jax, model, keeping=True))
            _compiled_outputs[model] = _batched(jax, SIMULATE, simulate, (model.prior.dim, model.u_dim), shape)
    return _compiled_outputs[model]


def _trace(jax: Any, model: Model) -> dict[str, Function]:
    if model.u_dim is None:
        raise InputError('jacobian="jax" needs u_dim: JAX cannot trace a NumPy Generator. Write simulate(theta, u).')
    widths = (model.prior.dim, model.u_dim)
    statistics = len(model.observed)
    simulate = jax.jit(_for_one_row(jax, model, keeping=False))
    try:
        functions = [_batched(jax, SIMULATE, simulate, widths, (statistics,))]
        functions.append(_derivative(jax, JACOBIAN, simulate, widths, statistics))
    except WrongShape:
        raise
    except Exception as error:
        raise _untraceable(jax, error) from error
    with contextlib.suppress(Exception):  # Not every simulator has one, and no method depends on it.
        functions.append(_derivative(jax, NOISE_JACOBIAN, simulate, widths, statistics))
    return {function.name: function for function in functions}


def _for_one_row(jax: Any, model: Model, *, keeping: bool) -> RowFunction:
    model = copy.copy(model)  # The closure must not hold the cache's key, which would then live for ever.
    call = model._outputs if keeping else model._statistics

    def simulate(theta: Any, u: Any) -> Any:
        try:
            arguments = (theta[None], u[None]) if model.vectorized else (theta, u)
            return call(*arguments, jax.numpy).astype(float).reshape(-1)
        except WrongShape as error:
            raise WrongShape(f"The model's {error}") from None

    return simulate


def _derivative(jax: Any, name: str, simulate: RowFunction, widths: tuple[int, int], statistics: int) -> Function:
    """By the cheaper mode if it can be: while loops have only forward mode, and `custom_vjp` only reverse."""
    argument = int(name == NOISE_JACOBIAN)
    shape = (statistics, widths[argument])
    cheaper, other = (jax.jacrev, jax.jacfwd) if shape[1] > REVERSE_PAYS * statistics else (jax.jacfwd, jax.jacrev)
    try:
        return _batched(jax, name, cheaper(simulate, argument), widths, shape)
    except Exception:
        return _batched(jax, name, other(simulate, argument), widths, shape)


def _batched(jax: Any, name: str, one_row: RowFunction, widths: tuple[int, int], shape: tuple[int, ...]) -> Function:
    """A compiled loop over the filled rows of a buffer of fixed size.

    Unlike `vmap`, it serves every batch size with one compilation and without simulating any padding, and
    each row goes through the very same instructions.
    """
    capacity = max(1, min(256, BUFFER_NUMBERS // (sum(widths) + math.prod(shape))))

    def loop(count: Any, theta: Any, u: Any) -> Any:
        def fill(row: Any, values: Any) -> Any:
            return values.at[row].set(one_row(theta[row], u[row]))

        return jax.lax.fori_loop(0, count, fill, jax.numpy.zeros((capacity, *shape)))

    def padded(rows: Array) -> Array:
        buffer = np.zeros((capacity, rows.shape[1]))
        buffer[: len(rows)] = rows
        return buffer

    traced = jax.jit(loop).trace(np.int64(0), *(np.zeros((capacity, width)) for width in widths))
    compiled = None

    def call(theta: Array, u: Array) -> Array:
        nonlocal compiled
        compiled = compiled or traced.lower().compile()
        values = np.empty((len(theta), *shape))
        for first in range(0, len(theta), capacity):
            rows = slice(first, first + capacity)
            count = len(values[rows])
            values[rows] = np.asarray(compiled(np.int64(count), padded(theta[rows]), padded(u[rows])))[:count]
        return values

    return Function(name, call, shape, vectorized=True)


@contextlib.contextmanager
def _constants_widened(jax: Any, simulate: Callable[..., Any]) -> Iterator[None]:
    """While tracing, stand in for the single-precision arrays that the simulator's module made before we came.

    Their lost digits stay lost, but they no longer round what is stored in them or break a loop's types.
    """
    names = getattr(inspect.unwrap(getattr(simulate, "func", simulate)), "__globals__", {})
    narrow = {name: value for name, value in names.items() if isinstance(value, jax.Array) and value.dtype == "float32"}
    names.update({name: value.astype(float) for name, value in narrow.items()})
    try:
        yield
    finally:
        names.update(narrow)


def _untraceable(jax: Any, error: Exception) -> InputError:
    libraries = tuple(os.path.dirname(module.__file__ or "") + os.sep for module in (jax, np, sys.modules["omc_mpi"]))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    where = f" ({os.path.basename(frames[-1].filename)}, line {frames[-1].lineno})" if frames else ""
    cause = str(error).strip().partition("\n")[0]
    cure = "Use jax.numpy for NumPy and SciPy, jnp.where for an `if` on θ or u, and x.at[i].set(v) for x[i] = v"
    if "float32" in str(error) and "float64" in str(error):
        cure = 'Call jax.config.update("jax_enable_x64", True) before making any array, and ask for no float32'
    return InputError(
        f"JAX cannot trace and differentiate the simulator{where}: {type(error).__name__}: {cause}\n"
        f'{cure}; or drop jacobian="jax" to use finite differences.'
    )
