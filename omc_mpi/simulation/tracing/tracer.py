"""The simulator as a function from θ and `Controls` to `Traces`. Both travel as NumPy records, one for each row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import LARGEST_SCORE, Array, log_normal, row_dot
from omc_mpi.simulation.calling.binding import model_functions, output_function
from omc_mpi.simulation.calling.function import SIMULATE, Function
from omc_mpi.simulation.calling.generator import ParticleStream
from omc_mpi.simulation.tracing.bits import Philox
from omc_mpi.simulation.tracing.generator import TracedGenerator
from omc_mpi.simulation.tracing.laws import LAW_NAMES
from omc_mpi.simulation.tracing.tape import PINNED, Tape
from omc_mpi.simulation.tracing.trace import Layout

LAW_NUMBERS = {name: number for number, name in enumerate(LAW_NAMES)}


def with_tape(call: Callable[..., Any]) -> Callable[[Array, Array, Tape], Array]:
    """Turn a function of (θ, rng) into one of (θ, seed, tape). The seed is one number, for the draws that are plain."""
    stream = ParticleStream(Philox)
    generator = TracedGenerator.on(stream.bits)

    def simulate(theta: Array, seed: Array, tape: Tape) -> Array:
        stream.rewind(seed)
        generator.follow(tape)
        return call(theta, generator)

    return simulate


class Instrument(Protocol):
    """Calls the model in a way of its own, with records for u and for the statistics."""

    @property
    def inputs(self) -> int:
        """The numbers in one record of u."""

    def function(self, model: Model) -> Function: ...


@dataclass(frozen=True)
class Tracer:
    layout: Layout
    tape: type[Tape] = Tape  # It says what is noted about each draw.

    @property
    def inputs(self) -> int:
        return 2 * len(self.layout) + 1

    def function(self, model: Model) -> Function:
        miss = self._miss(len(model.observed), model._kept.width)
        if not model.u_dim:
            return Function(SIMULATE, self._tracing_rng(model, miss), shape=(), vectorized=False, miss=miss)
        plain = output_function(model)
        return Function(SIMULATE, self._tracing_u(plain, miss), shape=(), vectorized=plain.vectorized, miss=miss)

    def _miss(self, statistics: int, kept: int) -> Array:
        """The record of a simulation that failed. Its fields are those of `Traces`."""
        fields: list[Any] = [
            ("statistics", float, (statistics,)),
            ("pinned_log_density", float),
            ("counts", np.int32, (len(LAW_NAMES),)),
            ("calls", np.int32),
            ("failed", bool),
            ("seeded", bool),
            ("kept", float, (kept,)),
        ]
        fields += [(name, kind, (len(self.layout),)) for name, kind in self.tape.COLUMNS.items()]
        miss = np.zeros((), np.dtype(fields, align=True))
        miss["statistics"] = np.nan
        miss["pinned_log_density"] = np.nan
        miss["failed"] = True
        return miss

    def _tracing_rng(self, model: Model, miss: Array) -> Callable[[Array, Any], Array]:
        simulate = with_tape(model._outputs)

        def trace_one(theta: Array, controls: Any) -> Array:
            tape = self.tape(self.layout, controls["number"], controls["mode"])
            trace = miss.copy()
            try:
                _note_outputs(trace, simulate(theta, controls["seed"], tape))
            except (Exception, SystemExit):
                if self._is_to_blame(tape.pinned_log_density()):
                    raise
            self._judge(trace, tape.pinned_log_density())
            trace["calls"] = tape.calls
            trace["seeded"] = tape.seeded
            for law, count in tape.counts.items():
                trace["counts"][LAW_NUMBERS[law]] = count
            for name, detail in tape.details.items():
                trace[name] = detail
            return trace

        return trace_one

    def _tracing_u(self, plain: Function, miss: Array) -> Callable[[Array, Any], Array]:
        def trace_all(theta: Array, controls: Any) -> Array:
            scores = controls["number"]
            u = special.ndtr(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE))
            traces = np.full(scores.shape[:-1], miss)
            _note_outputs(traces, plain.evaluate(theta, u))
            pinned = (controls["mode"] == PINNED).astype(float)
            self._judge(traces, row_dot(log_normal(scores), pinned))
            traces["counts"][..., LAW_NUMBERS["normal"]] = len(self.layout)
            if self.tape.PROBES:
                _note_u(traces, scores)
            if "residual" in self.tape.COLUMNS:
                traces["residual"] = scores
            return traces

        return trace_all

    def _is_to_blame(self, pinned_log_density: Any) -> Any:
        """What follows a probe far out, or an impossible draw, is no failure of the simulator's."""
        return (pinned_log_density > -np.inf) & (not self.tape.PROBES)

    def _judge(self, traces: Array, pinned_log_density: Any) -> None:
        traces["pinned_log_density"] = pinned_log_density
        traces["failed"] = False
        finite = np.isfinite(traces["statistics"])
        if not finite.all():
            traces["statistics"][~finite] = np.nan
            traces["failed"] = ~finite.all(axis=-1) & self._is_to_blame(pinned_log_density)


def bind(model: Model, tracer: Instrument | None) -> dict[str, Function]:
    """The functions that an evaluator calls. A traced simulator offers no derivatives."""
    return {SIMULATE: tracer.function(model)} if tracer else model_functions(model)


def _note_outputs(traces: Array, outputs: Array) -> None:
    statistics = traces["statistics"].shape[-1]
    traces["statistics"] = outputs[..., :statistics]
    traces["kept"] = outputs[..., statistics:]


def _note_u(traces: Array, scores: Array) -> None:
    traces["value"] = scores
    traces["log_density"] = log_normal(scores)
    traces["spread"] = 1.0
    traces["low"] = -LARGEST_SCORE
    traces["high"] = LARGEST_SCORE
    # The noise of the readings is usually the end of u, or else its start.
    statistics = traces["statistics"].shape[-1]
    traces["site"] = 1
    traces["site"][..., -statistics:] = 2
