"""Simulations per effective sample and effective samples per CPU second, beside ELFI, pyABC and bare NumPy.

Everything runs on one core at ε = 0.01, with imports and set-up left out of the time. A rival is tried with several
settings, and each column shows its best. `two_moons` is observed at (0, 0). The first run installs the peers
into .venv-peers.
"""

import argparse
import time

from threadpoolctl import threadpool_limits

import omc_mpi
from benchmarks.peers.environment import run_peers
from benchmarks.peers.problems import EPSILON, PROBLEMS, Draws, Result
from benchmarks.support.markdown import header, row
from benchmarks.support.sbibm_tasks import make_model

PARTICLES = 1_000_000
RUNS = 3
"""As many as the fastest rivals have settings, since the best of several timings is less noisy than one."""
OURS = "omc-mpi"
HEADINGS = (
    "Problem",
    "Sampler",
    "ε",
    "Mean ± sd of θ₁",
    "Simulations per ES",
    "× omc-mpi's",
    "ES per CPU second",
    "omc-mpi's ×",
)


def run_rivals(effort: float) -> dict[str, dict[str, list[Result]]]:
    results = run_peers("rivals", effort)
    return {
        name: {label: [Result(*run) for run in runs] for label, runs in samplers.items()}
        for name, samplers in results.items()
    }


def run_ours(name: str, particles: int) -> Result:
    model = make_model(name, PROBLEMS[name].observed) if name == "two_moons" else name
    with threadpool_limits(1):
        omc_mpi.sample(model, particles=1000, epsilon=EPSILON, quiet=True)  # The late imports, and starting MPI.
        began = time.process_time()
        posterior = omc_mpi.sample(model, particles=particles, epsilon=EPSILON, quiet=True)
        seconds = time.process_time() - began
    draws = Draws(posterior.theta[:, 0], posterior.weights, posterior.epsilon, posterior.ess)
    return Result.of(draws, posterior.simulations, seconds)


def rows(name: str, samplers: dict[str, list[Result]]) -> None:
    cost = {label: min(run.simulations / run.ess for run in runs) for label, runs in samplers.items()}
    fastest = {label: max(runs, key=lambda run: run.ess / run.seconds) for label, runs in samplers.items()}
    speed = {label: run.ess / run.seconds for label, run in fastest.items()}
    for label, run in fastest.items():
        figures = cost[label], cost[label] / cost[OURS], speed[label], speed[OURS] / speed[label]
        row(f"`{name}`", label, f"{run.epsilon:.2g}", f"{run.mean:.2f} ± {run.sd:.2f}", *map(figure, figures))


def figure(value: float) -> str:
    """To three digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--effort", type=float, default=1.0, help="scales every sampler's particles (default: 1)")
    effort = parser.parse_args().effort
    rivals = run_rivals(effort)
    header(*HEADINGS)
    for name in PROBLEMS:
        ours = [run_ours(name, max(1000, round(effort * PARTICLES))) for _ in range(RUNS)]
        rows(name, {OURS: ours} | rivals[name])
    print("\nES: effective sample. `two_moons` is observed at (0, 0). pyABC is stopped early, at the ε shown.")


if __name__ == "__main__":
    main()
