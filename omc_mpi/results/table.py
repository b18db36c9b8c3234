"""The result as text."""

import math
from collections.abc import Sequence

from omc_mpi.results.estimate import Estimate
from omc_mpi.results.summary import LEVELS, Marginal, marginals


def result_table(posterior: Estimate) -> str:
    parameters = [["parameter", "mean", "sd", *(f"{100 * level:g}%" for level in LEVELS), "mcse(mean)", "mcse(sd)"]]
    parameters += map(_parameter_row, marginals(posterior))
    rounds = [["round", "epsilon", "accepted", "ESS", "simulations"]]
    for number, (epsilon, accepted, ess, simulations) in enumerate(posterior.rounds, start=1):
        rounds.append([str(number), f"{epsilon:g}", str(accepted), f"{ess:.1f}", str(simulations)])
    return "\n\n".join([align(parameters), align(rounds), _totals(posterior)])


def align(rows: Sequence[Sequence[str]]) -> str:
    """Columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def digits(value: float, spread: float, least: int) -> int:
    """Enough significant digits to show a spread that is small beside its value."""
    ratio = abs(value) / spread if spread else 0.0
    return min(least + math.floor(math.log10(ratio)), 17) if 1 < ratio < math.inf else least


def _parameter_row(marginal: Marginal) -> list[str]:
    precision = max(5, digits(marginal.mean, marginal.sd, least=3))
    mean, *quantiles = (f"{value:.{precision}g}" for value in (marginal.mean, *marginal.quantiles))
    name = marginal.name if marginal.name.isprintable() else repr(marginal.name)
    return [name, mean, f"{marginal.sd:.5g}", *quantiles, f"{marginal.mean_mcse:.2g}", f"{marginal.sd_mcse:.2g}"]


def _totals(posterior: Estimate) -> str:
    cost = posterior.simulations / posterior.ess
    lines = [f"ESS {posterior.ess:.1f} from {posterior.simulations} simulations ({cost:.1f} per effective sample)"]
    if posterior.derivatives:
        lines[0] += f" and {posterior.derivatives} derivative evaluations"
    if posterior.log_evidence is not None:
        lines.append(f"log evidence {posterior.log_evidence:.4f}")
    if not posterior.complete:
        lines.append("This posterior is partial: the run has not finished.")
    return "\n".join(lines)
