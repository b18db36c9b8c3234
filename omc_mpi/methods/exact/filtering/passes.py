"""A pass takes copies of the series through its times, in one call. The evaluator counts what the pass says it cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from omc_mpi.inference.stages import Setup, Transform
from omc_mpi.methods.exact.filtering.filter import Filter, timetable
from omc_mpi.methods.exact.filtering.pins import Pins
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.calling.function import SIMULATE, Function
from omc_mpi.simulation.stepping.copies import Copies, OverLimit, Stepper
from omc_mpi.simulation.stepping.steering import Draws

ERROR_BYTES = 240


@dataclass
class Requests(Rows):
    seed: Array  # Uniform.
    copies: Array
    limit: Array  # The most simulations that the pass may take.
    turn: Array  # Its number among the passes of its stage.

    @staticmethod
    def alike(seed: Array, *, copies: int, limit: int, turn: Array) -> "Requests":
        return Requests(seed, np.full(len(seed), copies), np.full(len(seed), limit), turn)


@dataclass(frozen=True, eq=False)
class Pass(Transform, ABC):
    """As a transform, it makes a stage's simulations passes. The pins are thus sent to the ranks, but never saved."""

    pins: Pins

    inputs = 4

    def apply(self, setup: Setup) -> Setup:
        return replace(setup, tracer=self)

    def function(self, model: Model) -> Function:
        stepper = Stepper(model, self.steered())
        orders = timetable(self.pins)
        common = [("failed", bool), ("cost", np.int64), ("raised", np.int64), ("error", np.uint8, (ERROR_BYTES,))]
        miss = np.zeros((), np.dtype([*common, ("cut_short", bool), *self.fields(model)], align=True))
        miss["failed"] = True

        def call(theta: Array, request: Any) -> Array:
            key = int(request["seed"] * 2**53)
            copies = stepper.copies(theta, count=int(request["copies"]), key=key << 10, limit=int(request["limit"]))
            filter_ = Filter(copies, self.pins, orders, np.random.default_rng(key), remembers=self.needs_path(model))
            record = miss.copy()
            record["failed"] = False
            try:
                self.run(filter_, record, turn=int(request["turn"]))
            except OverLimit:
                record["cut_short"] = True
            _note_costs(record, copies)
            return record

        return Function(SIMULATE, call, shape=(), vectorized=False, miss=miss)

    def steered(self) -> Draws | None:
        """`None` if any draw may be."""
        return self.pins.draws

    def needs_path(self, model: Model) -> bool:
        return False

    @abstractmethod
    def fields(self, model: Model) -> list[Any]:
        """Of its records."""

    @abstractmethod
    def run(self, filter_: Filter, record: Array, *, turn: int) -> None:
        """Fills in the record as it goes, since its limit may end it at any step."""


def _note_costs(record: Array, copies: Copies) -> None:
    meter = copies.meter
    record["cost"] = meter.simulations
    record["raised"] = meter.failed
    text = meter.error.encode()[:ERROR_BYTES]
    record["error"][: len(text)] = list(text)


def first_error(errors: Array) -> str:
    """From the `error` of records."""
    texts = (row.tobytes().rstrip(b"\0").decode(errors="ignore") for row in errors)
    return next(filter(None, texts), "")
