"""The paper's method: optimise each u-vector to within ε, correct to θ*, and weigh by prior and Jacobian."""

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference import noise
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.methods.omc import linearity, pilot, probe, roots
from omc_mpi.methods.omc.solving import Solver, blank, unfinished
from omc_mpi.methods.omc.starts import Starts
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, Fields, Plan
from omc_mpi.settings import Settings
from omc_mpi.simulation.evaluator import Evaluator

AUDITS = 16
"""About this many accepted particles have their linearisation tested in each round."""
MOST_AUDITED = 256


class Omc(Method):
    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        parameters, statistics = model.prior.dim, len(model.observed)
        if parameters > statistics:
            raise InputError(
                f"The model has more parameters ({parameters}) than statistics ({statistics}), so the solutions "
                "for one u-vector form a surface, not a point, and omc cannot weigh them. Use --method exact "
                "or robust, or an ABC sampler such as smc; or add statistics."
            )
        least = (settings.starts or 1) * (2 if model.jacobian else 2 * (parameters + 1))
        if settings.max_simulations is not None and settings.max_simulations < least:
            raise InputError(f"--max-simulations must be at least {least}, for one step and its Jacobians.")

    def conduct(self, driver: Driver) -> None:
        model = self.setup.model
        shared = pilot.prepare(self.setup, driver)
        rounds, carried = shared.pop("rounds"), None
        reached = shared.get("pilot distance")
        for number, epsilon in enumerate(rounds, start=1):
            share = 1.0 if reached is None else max(np.mean(reached.min(axis=1) <= epsilon), 1e-9)
            name = f"round{number}-{epsilon!r}"
            plan: Plan = shared | {"job": "solve", "label": name, "epsilon": epsilon, "judged_at": epsilon}
            plan["earlier_epsilon"] = rounds[number - 2] if number > 1 else 0.0
            plan["scouting"] = reached is None and number == 1
            stage = Stage(
                name,
                plan | {"audited": int(min(AUDITS / share, MOST_AUDITED))},
                self.setup.settings.particles,
                carried,
                epsilon=epsilon,
                evidence=model.prior.dim == len(model.observed),
                typical_cost=5 * len(plan["anchors"]) * (model.prior.dim + 1),
                effort=None
                if carried is None
                else unfinished(carried, epsilon, plan["earlier_epsilon"]).sum(1, np.uint16),
            )
            fields = driver.run(stage).fields
            if plan["scouting"]:
                pilot.warn_if_flat(driver, [fields], rounds[-1])
            carried = {name: fields[name] for name in (*blank(0, 0), "simulations")}
            shared = {name: value for name, value in shared.items() if not name.startswith("pilot ")}

    def advance(self, plan: Plan, tasks: Array, carried: Fields, evaluator: Evaluator) -> Fields:
        if plan["job"] == "probe":
            return probe.advance(self.setup, plan, tasks, evaluator)
        if plan["job"] == noise.JOB:
            return noise.advance(self.setup, plan, tasks, evaluator)
        model, starts = self.setup.model, len(plan["anchors"])
        before = {name: values.copy() for name, values in carried.items()} or _first_state(plan, tasks, model.prior.dim)
        spent_before = before.pop("simulations")
        state = {name: _by_search(values) for name, values in before.items()}
        slot = np.tile(np.arange(starts), len(tasks))
        origins = Starts(self.setup, plan, slot, sequence=np.repeat(tasks, starts), draw=slot, stride=starts)
        solver = Solver(self.setup, plan, evaluator, origins, starts)
        solver.solve(state)
        weighed = roots.weigh(state, plan["judged_at"], starts, model.prior)
        # The Jacobian is of the scaled residual; the evidence is a density of the statistics themselves.
        weighed["log_weight"] -= np.log(model.scale).sum() * (model.prior.dim == len(model.observed))
        if plan["scouting"]:
            weighed |= solver.sightings()
        fields = {name: _by_u_vector(values, starts) for name, values in (state | weighed).items()}
        return fields | {"bend": _audit(solver, plan, tasks, fields, evaluator), "simulations": spent_before}


def _first_state(plan: Plan, tasks: Array, dim: int) -> Fields:
    """Blank, but for the pilot's u-vectors, which go on from where they stand."""
    starts = len(plan["anchors"])
    state = {name: _by_u_vector(values, starts) for name, values in blank(len(tasks) * starts, dim).items()}
    state["simulations"] = np.zeros(len(tasks), np.int32)
    piloted = np.flatnonzero(tasks < len(plan.get("pilot simulations", ())))
    for name, values in state.items() if len(piloted) else ():
        values[piloted] = plan[f"pilot {name}"][tasks[piloted]]
    return state


def _audit(solver: Solver, plan: Plan, tasks: Array, fields: Fields, evaluator: Evaluator) -> Array:
    bend = np.full(len(tasks), np.nan, np.float32)
    rows = np.flatnonzero(tasks < plan.get("audited", 0))
    rows = rows[(fields["log_weight"][rows] > -np.inf).any(axis=1)]
    if len(rows):
        heaviest = fields["log_weight"][rows].argmax(axis=1)
        objective = solver.objective_for(rows * solver.per_task + heaviest)
        paid = np.flatnonzero(evaluator.spent[rows] + linearity.cost(objective) <= objective.limit * solver.per_task)
        if len(paid):
            bend[rows[paid]] = linearity.bend(objective, paid, fields["theta"][rows, heaviest][paid], plan["epsilon"])
    return bend


def _by_search(values: Array) -> Array:
    return values.reshape(-1, *values.shape[2:])


def _by_u_vector(values: Array, starts: int) -> Array:
    return values.reshape(-1, starts, *values.shape[1:])
