"""The model with its draws on a tape that the caller fills."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.inference.transforms import ModelView, remade, traced
from omc_mpi.methods.exact.pinning.match import Match
from omc_mpi.methods.exact.solving.space import IMPOSSIBLE
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, log_normal, row_dot
from omc_mpi.simulation.calling.binding import model_functions
from omc_mpi.simulation.calling.function import SIMULATE
from omc_mpi.simulation.tracing.tape import Mode, RecordingTape, Tape

LARGEST_SCORE = 8.0  # Soon after it, u rounds to 1.
SEED_BITS = 30


@dataclass(frozen=True)
class Taped(ModelView):
    """In place of u it takes a number and a `Mode` for each of the N draws, and a seed for the plain ones.

    It gives the statistics and the log density of the pinned draws, and then any notes of a `RecordingTape`. Each
    entry of a model's own u counts as a standard normal draw.
    """

    layout: dict[str, int]
    recording: bool = False

    def model(self, model: Model) -> Model:
        size = sum(self.layout.values())
        outputs = len(model.observed) + 1 + self.recording * len(RecordingTape.COLUMNS) * size
        if model.u_dim:
            return remade(
                model, self._with_u(model), 2 * size + 1, outputs, model_functions(model)[SIMULATE].vectorized
            )
        return remade(model, self._with_rng(model, size), 2 * size + 1, outputs)

    def _with_rng(self, model: Model, size: int) -> Callable[[Array, Array], Array]:
        simulate = traced(model._statistics)

        def taped(theta: Array, entries: Array) -> Array:
            tape = (RecordingTape if self.recording else Tape)(self.layout, entries[:size], entries[size:-1])
            try:
                statistics = simulate(theta, entries[-1:], tape)
            except (Exception, SystemExit):
                # What follows a probe far out, or an impossible draw, is no failure of the simulator's.
                if not self.recording and tape.log_density() > -np.inf:
                    raise
                statistics = model.observed * (np.nan if self.recording else 1)
            if isinstance(tape, RecordingTape):
                outputs = np.concatenate([statistics, [0.0], tape.notes.ravel()])
                return np.nan_to_num(outputs, nan=IMPOSSIBLE, posinf=-IMPOSSIBLE, neginf=IMPOSSIBLE)
            return np.append(statistics, max(tape.log_density(), IMPOSSIBLE))

        return taped

    def _with_u(self, model: Model) -> Callable[[Array, Array], Array]:
        function = model_functions(model)[SIMULATE]

        def taped(theta: Array, entries: Array) -> Array:
            scores, modes = np.split(entries[..., :-1], 2, axis=-1)
            statistics = function.evaluate(theta, special.ndtr(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)))
            log_density = row_dot(log_normal(scores), (modes == int(Mode.PINNED)).astype(float))
            # The noise of the readings is usually the end of u, or else its start.
            sites = 1 + (np.arange(model.u_dim or 0) >= (model.u_dim or 0) - len(model.observed))
            notes = (
                np.broadcast_arrays(scores, 1.0, -LARGEST_SCORE, LARGEST_SCORE, sites, 0.0) if self.recording else []
            )
            return np.concatenate([statistics, log_density[..., None], *notes], axis=-1)

        return taped


@dataclass(frozen=True)
class PartlyPinned(ModelView):
    """An `rng` model as one of u, for solving. It gives the statistics that are not pinned, and then the log density,
    if there are any others.

    The last entries of u seed the plain draws. Each gives only its first few bits, so that a small step in it changes
    nothing, as with any switch.
    """

    layout: dict[str, int]
    match: Match
    seed_entries: int

    @property
    def solved(self) -> Array:
        return self.match.smooth | ((self.match.draw >= 0) & ~self.match.fixed)

    @property
    def factored(self) -> bool:
        return not self.solved.all()

    def model(self, model: Model) -> Model:
        solved = self.solved
        pins, size = self.match[pinned := (self.match.draw >= 0) & ~solved], sum(self.layout.values())
        taped, numbers, modes = Taped(self.layout).model(model).simulate, np.zeros(size), np.zeros(size)
        numbers[pins.draw], modes[pins.draw] = pins.root, Mode.PINNED
        free, levels = np.flatnonzero(modes == 0), 2 ** (SEED_BITS // self.seed_entries)
        places, log_slope = (
            float(levels) ** -np.arange(1, self.seed_entries + 1),
            pins.log_slopes(pins.slope, model.observed[pinned]),
        )

        size_out = solved.sum() + self.factored

        def simulate(theta: Array, u: Array) -> Array:
            numbers[free], seed = special.ndtri(u[: len(free)]), np.floor(u[len(free) :] * levels) @ places
            *_, log_density = outputs = taped(theta, np.concatenate([numbers, modes, [seed]]))
            agrees = (np.abs(outputs[:-1] - model.observed) <= self.match.tolerance)[~solved].all()
            return np.append(outputs[:-1][solved], log_density - log_slope if agrees else IMPOSSIBLE)[:size_out]

        view = remade(model, simulate, len(free) + self.seed_entries, size_out)
        view.observed[: solved.sum()], view.scale[: solved.sum()] = model.observed[solved], model.scale[solved]
        view.statistic_names = tuple(
            np.array(model.statistic_names or [f"observed[{n}]" for n in range(len(solved))])[solved].tolist()
        )
        return view
