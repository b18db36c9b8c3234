"""Simulations and CPU time per effective sample of every optimiser, on a smooth, a rugged and a large problem.

`python -m benchmarks.optimizers`. A second table sets JAX's Jacobians beside finite differences.
Everything is counted, the probe and the pilot too, but compilation is not timed.
"""

import argparse
import copy
import time
from typing import Any

import jax
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import omc_mpi
from benchmarks.support.answers import AIR_CONDITIONING, exact_answer
from benchmarks.support.markdown import header, row
from examples import air_conditioning, gene_network
from examples.least_squares import trust_region
from omc_mpi.numerics.arrays import Array
from omc_mpi.priors import Normal
from omc_mpi.results.agreement import Reference, disagreement
from omc_mpi.simulation.calling.autodiff import configure_jax, jax_functions
from omc_mpi.simulation.calling.function import SIMULATE

OPTIMIZERS: dict[str, Any] = {name: name for name in ("auto", "newton", "random-walk", "spsa", "bayesian")}
OPTIMIZERS["least_squares"] = trust_region
HEADINGS = (
    "Problem",
    "Optimiser",
    "Reached ε",
    "Simulations per ES",
    "Jacobians per ES",
    "CPU ms per ES",
    "KS / limit",
)


def rippled(theta: Array, rng: np.random.Generator) -> Array:
    """One root, at θ = -z, amid ripples that differ from seed to seed and make many false minima."""
    offset = theta + rng.standard_normal(2)
    return offset * (1 + 0.6 * np.sin(6 * offset + 2 * np.pi * rng.random(2)))


RUGGED = omc_mpi.Model(rippled, {"a": Normal(0, 3), "b": Normal(0, 3)}, [0.0, 0.0], epsilon=0.01)
RUGGED_ANSWER = Reference([stats.norm(0, 0.9**0.5).cdf] * 2)


def network_answer(model: omc_mpi.Model, draws: int = 5000) -> Reference:
    """By importance sampling: the rates that lead to given levels have a closed form."""
    genes = len(model.observed)
    network = gene_network.regulation(genes)

    def rates(log_levels: Any) -> Any:
        return jax.numpy.exp(log_levels) / gene_network.activity(jax.numpy.exp(log_levels), network)

    def draw(log_levels: Any) -> Any:
        return rates(log_levels), jax.numpy.linalg.slogdet(jax.jacfwd(rates)(log_levels))[1]

    log_levels = model.observed - gene_network.NOISE * np.random.default_rng(0).standard_normal((draws, genes))
    theta, log_volume = map(np.asarray, jax.lax.map(draw, log_levels))
    log_weights = model.prior.log_density(theta) + log_volume
    return Reference.from_draws(theta, np.exp(log_weights - log_weights.max()))


def with_differences(model: omc_mpi.Model) -> omc_mpi.Model:
    """The very same compiled simulator, without its derivatives."""
    plain = copy.copy(model)
    plain.simulate, plain.vectorized, plain.jacobian = jax_functions(model)[SIMULATE].call, True, None
    return plain


def measure(problem: str, label: str, model: omc_mpi.Model, answer: Reference, **options: Any) -> None:
    began = time.process_time()
    try:
        posterior = omc_mpi.sample(model, method="omc", quiet=True, **options)
    except omc_mpi.InputError:
        return row(problem, label, "refused", *[""] * 4)
    except omc_mpi.RunError:
        return row(problem, label, "0%", *[""] * 4)
    milliseconds, ess = 1000 * (time.process_time() - began), posterior.ess
    reached = len(np.unique(posterior.index[posterior.weights > 0])) / options["particles"]
    costs = f"{posterior.simulations / ess:.1f}", f"{posterior.derivatives / ess:.2g}", f"{milliseconds / ess:.2f}"
    row(problem, label, f"{reached:.0%}", *costs, f"{disagreement(posterior, answer):.2f}")


def compiled_network(genes: int) -> tuple[omc_mpi.Model, Reference]:
    model = gene_network.model(genes)
    omc_mpi.sample(model, method="omc", particles=200, quiet=True)
    return model, network_answer(model)


def compare_optimizers() -> None:
    network, answer = compiled_network(50)
    problems: dict[str, tuple[omc_mpi.Model, Reference, dict[str, Any]]] = {
        "smooth": (air_conditioning.model, exact_answer(AIR_CONDITIONING), {"particles": 500, "epsilon": 0.01}),
        "rugged": (RUGGED, RUGGED_ANSWER, {"particles": 100}),
        # The probe alone would take the slower optimisers many minutes.
        "50 parameters": (with_differences(network), answer, {"particles": 30, "starts": 1}),
    }
    for problem, (model, reference, options) in problems.items():
        for label, optimizer in OPTIMIZERS.items():
            measure(problem, f"`{label}`", model, reference, optimizer=optimizer, **options)


def compare_jacobians() -> None:
    for genes, particles in ((20, 5000), (20, 1000), (50, 1000)):
        network, answer = compiled_network(genes)
        for label, model in (("`auto`, differences", with_differences(network)), ("`auto`, JAX", network)):
            measure(f"{genes} genes, {particles} particles", label, model, answer, particles=particles)


def main() -> None:
    tables = {"optimizers": compare_optimizers, "jacobians": compare_jacobians}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.optimizers", description=__doc__)
    parser.add_argument("--only", choices=tables, help="print just this table")
    only = parser.parse_args().only
    configure_jax()
    omc_mpi.sample("exponential", particles=4, starts=1, optimizer="bayesian", quiet=True)  # The late imports.
    for name in [only] if only else tables:
        header(*HEADINGS)
        with threadpool_limits(1):
            tables[name]()


if __name__ == "__main__":
    main()
