"""A bit generator that tells the tape when a simulator goes round it.

Steered draws do not come from the stream of bits, so a copy of the stream, or a rewind, would not repeat them. Once
the simulator has touched the state, therefore, the tape leaves every draw to NumPy.
"""

from typing import Any

import numpy as np

from omc_mpi.simulation.tracing.tape import Tape

STATEFUL = frozenset({"state", "advance", "jumped", "__init__"})  # Copying and pickling read `state`.
HARMLESS = frozenset({"tape", "__class__"})


class Philox(np.random.Philox):
    """It keeps NumPy's name, which is part of a state. Its copies and children have no tape, and tell nobody."""

    tape: Tape | None = None

    def __getattribute__(self, name: str) -> Any:
        """Whatever is looked up here is a way to the bits or their seed: `spawn`, `ctypes` for numba, and so on."""
        found = super().__getattribute__(name)
        if name in HARMLESS or self.tape is None:
            return found
        self.tape.untraced = True
        if name in STATEFUL:
            self.tape.released = True
        return _TellingLock(found, self) if name == "lock" else found

    def __setattr__(self, name: str, value: Any) -> None:
        if name in STATEFUL and self.tape is not None:
            self.tape.released = True
        super().__setattr__(name, value)

    def advance(self, delta: int) -> Any:
        if delta < 0 and self.tape is not None:
            self.tape.counts.clear()  # The draws so far may be repeated, so no layout must have them.
        return super().advance(delta)


class _TellingLock:
    """A `Generator` holds its bit generator's lock for each draw. So this sees all that the tape does not make."""

    def __init__(self, lock: Any, bits: Any) -> None:
        self._lock = lock
        self._bits = bits

    def __enter__(self) -> Any:
        self._bits.tape.untraced = True
        return self._lock.__enter__()

    def __exit__(self, *exception: Any) -> None:
        self._lock.__exit__(*exception)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._lock, name)
