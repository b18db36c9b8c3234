"""What wrapping a simulator costs, how good its finite differences are, and how well `omc-mpi check` foretells a run.

python -m benchmarks.simulation.simulators
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special

import omc_mpi
from benchmarks.support.markdown import header, row
from omc_mpi.checkup.advice import Advice
from omc_mpi.checkup.examination import default_budget, examine
from omc_mpi.checkup.ranking import rank
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.problems import PROBLEMS
from omc_mpi.runtime.job import resolve_model
from omc_mpi.simulation.calling.binding import model_functions
from omc_mpi.simulation.calling.function import SIMULATE
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.checks.preflight import preflight

PARTICLES = 2000


def _model(simulate: Callable[..., Any], priors: dict[str, Any], observed: float) -> omc_mpi.Model:
    return omc_mpi.Model(lambda theta, u: simulate(theta, special.ndtri(u)), priors, [observed], 1, vectorized=True)


def models() -> dict[str, omc_mpi.Model]:
    return {name: resolve_model(name) for name in PROBLEMS} | {
        "two modes": _model(lambda t, z: np.where(t > 0, t, -3 * t) + 0.1 * z, {"a": Uniform(-2, 8)}, 1),
        "flat stretch": _model(lambda t, z: t - np.clip(t, -0.5, 0.5) + 0.1 * z, {"a": Uniform(-2.5, 2.5)}, 0),
        "counts": _model(lambda t, z: np.ceil(special.pdtrik(special.ndtr(z), t)), {"a": Gamma(2)}, 4),
        "sum of two": _model(lambda t, z: t[:, :1] + t[:, 1:] + z, {"a": Normal(), "b": Normal()}, 1),
        "rough": _model(lambda t, z: t + z + 0.3 * np.sin(1e9 * t), {"a": Normal()}, 1),
    }


def compare_costs() -> None:
    header("Model", "Method", "Foretold", "Spent", "Ratio")
    for name, model in models().items():
        checks = preflight(model, seed=0)
        advice = Advice(examine(model, checks, 0, default_budget(model, checks)), rank(model, checks, 0, None))
        method, foretold = advice.method[0], advice.simulations(PARTICLES)
        spent = omc_mpi.sample(model, method=method, particles=PARTICLES, quiet=True).simulations
        row(name, method, f"{foretold:.0f}", spent, f"{spent / foretold:.2f}")


def compare_slopes() -> None:
    """On logistic growth, whose slope is known, near the observation; the worst of five seeds."""

    def size(rate: Any) -> Any:
        return 50 / (1 + 49 * np.exp(-5 * rate))

    def solved(rate: float) -> float:
        return integrate.solve_ivp(lambda _, y: rate * y * (1 - y / 50), (0, 5), [1.0], rtol=1e-3).y[0, -1]

    kinds: dict[str, Callable[[Any], Any]] = {
        "double precision": size,
        "float32": lambda rate: float(size(np.float32(rate))),
        "six digits": lambda rate: float(f"{size(rate):.6g}"),
        "offset of 1e9": lambda rate: size(rate) + 1e9 - 1e9,
        "RK45, rtol 1e-3": solved,
    }
    rates = np.linspace(0.6, 1.0, 21)
    exact = 5 * size(rates) * (1 - size(rates) / 50)
    header("Simulator", "First checks", "Slope error", "At resolution=0")
    for kind, function in kinds.items():
        model = omc_mpi.Model(lambda theta, u, f=function: f(theta[0]) + u, {"rate": Uniform(0.1, 1.5)}, [25], 1)
        checks = [preflight(model, seed) for seed in range(5)]
        errors = []
        for resolution in (*(each.resolution for each in checks), np.zeros(1)):
            steps = Differences(model.prior, resolution).steps(rates[:, None])[:, 0]
            slopes = [(function(rate + step) - function(rate)) / step for rate, step in zip(rates, steps, strict=True)]
            errors.append(np.abs(slopes / exact - 1).max())
        row(kind, max(each.simulations for each in checks), f"{max(errors[:-1]):.0e}", f"{errors[-1]:.0e}")


def time_wrapping() -> None:
    theta, u = np.ones(1), np.full(1, 0.5)
    for style, simulate, u_dim, calls in (
        ("simulate(theta, u)", lambda theta, u: [1.0], 1, 200_000),
        ("simulate(theta, rng)", lambda theta, rng: [1.0], None, 200_000),
        ("ExternalSimulator", omc_mpi.ExternalSimulator(["echo", "{a}"]), None, 500),
    ):
        function = model_functions(omc_mpi.Model(simulate, {"a": Normal()}, [0], u_dim))[SIMULATE]
        began = time.process_time()
        for _ in range(calls):
            function.evaluate(theta, u)
        print(f"{style:22}{(time.process_time() - began) / calls * 1e6:8.1f} µs of the rank's CPU time per call")


if __name__ == "__main__":
    time_wrapping()
    compare_slopes()
    compare_costs()
