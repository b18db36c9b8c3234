"""The result as text, and as HTML for a notebook."""

import html
import math
from collections.abc import Iterator, Sequence

from omc_mpi.model.data.names import counted, listing
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import extras
from omc_mpi.results.checks.predictive import LEAST_SIMULATIONS, Predictive, misfits, mostly_flat
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.tables.summary import LEVELS, Marginal, extra_marginals, marginals

MOST_VALUES = 6
"""Of a discrete parameter, whose probabilities are listed."""
MOST_MISFITS = 10
MOST_EXTRAS = 30
LONGEST_ARRAY = 12
FIRST_ENTRIES = 3
"""Of an extra that is longer than that."""


def result_table(posterior: Estimate) -> str:
    figures, notes = _figures_and_notes(posterior)
    rounds = [["round", "epsilon", "accepted", "ESS", "simulations"]]
    for number, (epsilon, accepted, ess, simulations) in enumerate(posterior.rounds, start=1):
        rounds.append([str(number), f"{epsilon:g}", str(accepted), f"{ess:.1f}", str(simulations)])
    parts = [align(_parameter_rows(figures)), "\n".join(notes), align(rounds)]
    return "\n\n".join(filter(None, [*parts, "\n".join(_totals(posterior)), "\n".join(_predictive_check(posterior))]))


def result_html(posterior: Estimate) -> str:
    figures, notes = _figures_and_notes(posterior)
    lines = [*notes, *_totals(posterior), *_predictive_check(posterior)]
    return as_html(_parameter_rows(figures), [*lines, *(f"Warning: {warning}" for warning in posterior.warnings)])


def as_html(rows: Sequence[Sequence[str]], lines: Sequence[str]) -> str:
    """A table whose first row is its header, with lines of text below it."""

    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, body = row(rows[0], "th"), "".join(row(cells, "td") for cells in rows[1:])
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{'<br>'.join(map(html.escape, lines))}</p>"


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def align(rows: Sequence[Sequence[str]]) -> str:
    """Columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def digits(value: float, spread: float, least: int) -> int:
    """Enough significant digits to show a spread that is small beside its value."""
    ratio = abs(value) / spread if spread else 0.0
    return min(least + math.floor(math.log10(ratio)), 17) if 1 < ratio < math.inf else least


def _figures_and_notes(posterior: Estimate) -> tuple[list[Marginal], list[str]]:
    """The rows of the table, and the lines below it."""
    shown, left_out = _abridged_extras(posterior)
    figures = marginals(posterior) + extra_marginals(posterior, shown)
    notes = list(_probabilities(figures))
    if left_out:
        notes.append(
            f"Not shown: {counted(sum(left_out.values()))} of {listing(list(left_out))}. "
            "The plots and `omc-mpi summary --json` have them."
        )
    return figures, notes


def _abridged_extras(posterior: Estimate) -> tuple[dict[str, Array], dict[str, int]]:
    """The entries that the table shows, and how many of each extra it does not."""
    shown: dict[str, Array] = {}
    left_out = {}
    counts = _rows_for({name: values[0].size for name, values in posterior.extras.items()})
    for name, count in counts.items():
        entries = list(extras.entries(name, posterior.extras[name]).items())
        shown.update(entries[:count])
        if count < len(entries):
            left_out[name] = len(entries) - count
    return shown, left_out


def _rows_for(sizes: dict[str, int]) -> dict[str, int]:
    """Each extra has its first entries before any is shown whole, so that arrays crowd out no single number."""
    counts: dict[str, int] = {}
    for name, size in sizes.items():
        counts[name] = min(size, FIRST_ENTRIES, MOST_EXTRAS - sum(counts.values()))
    for name, size in sizes.items():
        room = MOST_EXTRAS - sum(counts.values()) + counts[name]
        if size <= min(LONGEST_ARRAY, room):
            counts[name] = size
    return counts


def _parameter_rows(figures: Sequence[Marginal]) -> list[list[str]]:
    header = ["parameter", "mean", "sd", *(f"{100 * level:g}%" for level in LEVELS), "mcse(mean)", "mcse(sd)"]
    return [header, *map(_parameter_row, figures)]


def _parameter_row(marginal: Marginal) -> list[str]:
    form = f".{max(5, digits(marginal.mean, marginal.sd, least=3))}g"
    quantiles = [format(value, "z.0f" if marginal.probabilities else form) for value in marginal.quantiles]
    errors = f"{marginal.mean_mcse:.2g}", f"{marginal.sd_mcse:.2g}"
    return [printable(marginal.name), format(marginal.mean, form), f"{marginal.sd:.5g}", *quantiles, *errors]


def _probabilities(figures: Sequence[Marginal]) -> Iterator[str]:
    for marginal in figures:
        if chances := marginal.probabilities:
            likeliest = sorted(chances, key=chances.__getitem__, reverse=True)[:MOST_VALUES]
            listed = ", ".join(f"{value} ({100 * chances[value]:.3g}%)" for value in likeliest)
            if marginal.probabilities_mcse:
                listed += "; mcse " + ", ".join(
                    f"{100 * marginal.probabilities_mcse[value]:.2g}%" for value in likeliest
                )
            yield f"Likeliest values of {printable(marginal.name)}: {listed}"


def _totals(posterior: Estimate) -> Iterator[str]:
    cost = f"{posterior.simulations / posterior.ess:.1f} per effective sample"
    derivatives = f" and {posterior.derivatives} derivative evaluations" * bool(posterior.derivatives)
    yield f"ESS {posterior.ess:.1f} from {posterior.simulations} simulations ({cost}){derivatives}"
    if posterior.log_evidence is not None:
        yield f"log evidence {posterior.log_evidence:.4f} (mcse {posterior.log_evidence_error:.2g})"
    if not posterior.complete:
        yield "This posterior is partial: the run has not finished."


def _predictive_check(posterior: Estimate) -> Iterator[str]:
    if (predictive := Predictive.kept_by(posterior)) is None:
        return
    found, heading = misfits(posterior, predictive), f"Predictive check, from {predictive.account()}"
    if found is None:
        yield f"{heading}: too few. It needs {LEAST_SIMULATIONS} that work; raise --predictive."
        return
    flat = mostly_flat(posterior, predictive)
    if flat and not found:
        yield f"{heading}: the data are possible under the model, but not typical of it."
    elif not found:
        yield f"{heading}: no statistic stands out from the model's own, nor any series as a whole."
    else:
        yield f"{heading}: the model fails to reproduce"
        for name, observed, low, high, _ in found[:MOST_MISFITS]:
            form = f".{digits(observed, high - low, least=4)}g"
            yield f"  {printable(name)}: observed {observed:{form}}, simulated {low:{form}} to {high:{form}} (95%)"
        if len(found) > MOST_MISFITS:
            yield f"  and {len(found) - MOST_MISFITS} more, which `omc-mpi summary --json` lists"
    for name, share in list(flat.items())[:MOST_MISFITS]:
        yield f"  {printable(name)}, as a whole: {share:.0%} of the simulations are all but flat beside the data"
