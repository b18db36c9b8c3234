"""Where in the user's code a draw is made. A step may make any number of draws, so counting them would not do.

A site is a method of the generator, and which mention of its callee each function on the way has reached, as in "the
second `poisson` in `step`". That is the same on every rank, and after new comments, names or unrelated lines.
"""

import dis
import hashlib
import sys
from types import CodeType, FrameType
from typing import NamedTuple

from omc_mpi.simulation.tracing.generator import TracedGenerator

METHODS = tuple(name for name in vars(TracedGenerator) if hasattr(TracedGenerator.__base__, name) and name[0] != "_")
SITE_BYTES = 6  # So that a float holds the number exactly.


class Site(NamedTuple):
    number: int
    methods: int  # A bit for each of `METHODS` that the draw passes through.


class Sites:
    def __init__(self, caller: CodeType) -> None:
        """`caller` is the function that calls the user's step."""
        self._caller = caller
        self._known: dict[tuple, Site] = {}
        self._codes: list[CodeType] = []  # Alive, so that no other takes their ids.

    def here(self) -> Site:
        """For a tape's `draw`."""
        first = sys._getframe(2)
        frame: FrameType | None = first
        place: tuple = ()
        while frame and frame.f_code is not self._caller:
            place += (id(frame.f_code), frame.f_lasti)
            frame = frame.f_back
        if place not in self._known:
            self._known[place] = self._describe(first)
        return self._known[place]

    def _describe(self, frame: FrameType | None) -> Site:
        methods = []
        mentions = []
        callee = ""
        while frame and frame.f_code is not self._caller:
            self._codes.append(frame.f_code)
            name = frame.f_code.co_name
            if frame.f_globals.get("__name__") != TracedGenerator.__module__:
                mentions.append(_mentions(callee, frame))
                callee = name
            elif name in METHODS:
                methods.append(name)
                callee = name
            frame = frame.f_back
        digest = hashlib.blake2b(repr((methods, mentions)).encode(), digest_size=SITE_BYTES).digest()
        return Site(int.from_bytes(digest), methods=sum(1 << METHODS.index(name) for name in set(methods)))


def _mentions(name: str, frame: FrameType) -> int:
    instructions = dis.get_instructions(frame.f_code)
    return sum(
        each.offset <= frame.f_lasti and each.opname.startswith("LOAD") and each.argval == name for each in instructions
    )
