"""What tracing adds to a simulator of 80 small binomial calls.

python -m benchmarks.simulation.tracing
"""

import timeit

import numpy as np

import omc_mpi
from benchmarks.support.markdown import header, row
from omc_mpi.priors import Uniform
from omc_mpi.simulation.tracing.trace import Controls, Layout, Mode
from omc_mpi.simulation.tracing.tracer import Tracer, bind

CALLS = 80
THETA = np.array([0.3])


def epidemic(size: int | None) -> omc_mpi.Model:
    def simulate(theta, rng):
        susceptible = 900 if size is None else np.full(size, 900)
        infected = susceptible // 90
        for _ in range(CALLS // 2):
            cases = rng.binomial(susceptible, 1 - np.exp(-theta[0] * infected / 1000))
            susceptible = susceptible - cases
            infected = infected + cases - rng.binomial(infected, 0.1)
        return [np.sum(susceptible)]

    return omc_mpi.Model(simulate, {"rate": Uniform(0, 1)}, [0])


def milliseconds(call) -> float:
    return min(timeit.repeat(call, number=10, repeat=30)) * 100


def measure(size: int | None) -> None:
    model = epidemic(size)
    rng = np.random.default_rng(0)
    layout = Layout({"binomial": CALLS * (size or 1)})
    controls = Controls.plain(layout, seed=np.array([0.5]))
    controls.set(slice(None), rng.standard_normal(len(layout)), Mode.SCORE)
    record = controls.to_records()[0]
    (function,) = bind(model, Tracer(layout)).values()

    plain = milliseconds(lambda: model.simulate(THETA, rng))
    steered = milliseconds(lambda: function.evaluate(THETA, record))
    row(size or "One number", f"{plain:.2f}", f"{steered:.2f}", f"{steered / plain:.1f}")


if __name__ == "__main__":
    header("Draws in a call", "Plain, ms", "Steered, ms", "Ratio")
    for size in (None, 4, 20):
        measure(size)
