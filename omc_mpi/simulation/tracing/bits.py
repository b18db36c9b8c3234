"""A bit generator that tells the tape when a simulator touches its state or its seed.

Steered draws do not come from the stream of bits, so a copy of the stream, or a rewind, would not repeat them. Once
the simulator has touched the state, therefore, the tape leaves every draw to NumPy.
"""

from typing import Any

import numpy as np

from omc_mpi.simulation.tracing.tape import Tape

STATEFUL = frozenset({"state", "advance", "jumped", "__init__"})  # Copying and pickling read `state`.
SEEDING = frozenset({"spawn", "seed_seq", "ctypes"})  # The last is how numba draws.


class Philox(np.random.Philox):
    """It keeps NumPy's name, which is part of a state. Its copies and children have no tape, and tell nobody."""

    tape: Tape | None = None

    def __getattribute__(self, name: str) -> Any:
        if name in STATEFUL and self.tape is not None:
            self.tape.released = True
        if name in SEEDING and self.tape is not None:
            self.tape.seeded = True
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in STATEFUL and self.tape is not None:
            self.tape.released = True
        super().__setattr__(name, value)

    def advance(self, delta: int) -> Any:
        if delta < 0 and self.tape is not None:
            self.tape.counts.clear()  # The draws so far may be repeated, so no layout must have them.
        return super().advance(delta)
