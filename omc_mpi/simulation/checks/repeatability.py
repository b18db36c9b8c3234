"""Whether a simulator gives the same statistics for the same θ and u, on which every method relies."""

import random
import sys
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array

SEEDING_CURE = (
    "Take every random number from its second argument: rng.normal(...) for np.random.normal(...), and "
    "random_state=rng in scipy.stats. Code that cannot be changed can be seeded at the start of each call: "
    "np.random.seed(rng.integers(2**32)). That does not reach the generator of a library such as PyTorch, or of "
    "compiled code: give each a seed of its own, rng.integers(2**31), at each call."
)
NUMBA_CURE = (
    "numba has a generator of its own, which np.random.seed reaches only from compiled code. Pass rng into the "
    "compiled function and draw from it there; or pass it rng.integers(2**32), and begin it with np.random.seed(seed)."
)


def same_statistics(first: Array, second: Array, *, single: bool = False) -> bool:
    """Equal but for the rounding that threads, batch sizes and other processors bring.

    `single` allows for single precision even where the statistics themselves do not show it.
    """
    with np.errstate(all="ignore"):
        single = (single or np.array_equal(first, first.astype(np.float32))) and bool((first % 1 != 0).any())
        size = np.abs(first) + 1e-3 * np.abs(first).max(axis=0)
        # A large offset must not hide noise that is large beside the differences between the points.
        spread = np.maximum(1e-4 * np.ptp(first, axis=0), (1e-6 if single else 1e-13) * size)
        tolerance = np.minimum((1e-5 if single else 1e-9) * size, spread if len(first) > 1 else np.inf)
        return bool((np.abs(second - first) <= tolerance).all())


def require_same(first: Array, second: Array, *, vectorized: bool) -> None:
    if same_statistics(first, second, single=vectorized):  # An emulator rounds a batch unlike a single row.
        return
    row, entry = np.unravel_index(np.nan_to_num(np.abs(second - first), nan=np.inf).argmax(), first.shape)
    rows = " Rows must not affect each other, as they do in a mean over the wrong axis." * vectorized
    raise InputError(
        f"The simulator is not repeatable: the same θ and u gave {first[row, entry]} and then {second[row, entry]} "
        f"for statistic {entry}. It must keep no state between calls, and use no clock or generator of its own."
        f"{rows} {NUMBA_CURE + ' Elsewhere: ' if 'numba' in sys.modules else ''}{SEEDING_CURE}"
    )


def global_generators() -> dict[str, Any]:
    """Their states. These betray a draw even when it leaves the statistics the same, as it may with counts."""
    return {"np.random": _plain(np.random.get_state(legacy=False)), "random": random.getstate()}  # noqa: NPY002


def require_unmoved(earlier: dict[str, Any]) -> None:
    """For states taken after the same call: equal if it leaves the global generators alone, or seeds them."""
    for name, state in global_generators().items():
        if state != earlier[name]:
            raise InputError(f"The simulator is not repeatable: it draws from Python's global {name}. {SEEDING_CURE}")


def _plain(state: Any) -> Any:
    if isinstance(state, dict):
        return {name: _plain(value) for name, value in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state
