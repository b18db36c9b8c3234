"""Examine a model on the login node, and say which method to use and how many core-hours to ask for."""

import argparse
import sys

from omc_mpi.cli import run
from omc_mpi.model.derived import Derived
from omc_mpi.runtime.job import resolve_model
from omc_mpi.runtime.process.communicator import world_rank
from omc_mpi.settings import MAX_PARTICLES, Settings, parse_count
from omc_mpi.simulation.checks.preflight import preflight

WORTH_A_NOTE = 10.0
"""Seconds."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", metavar="M", default="exponential", help=run.MODEL_HELP)
    add("--observed", metavar="FILE", help=run.OBSERVED_HELP)
    add("--particles", metavar="N", default=Settings.particles, help="the size of the run to cost (default: 5000)")
    add("--budget", metavar="N", help="the most simulations for this check (default: about a minute's worth)")
    add("--seed", metavar="S", default=0, help=run.SEED_HELP)


def execute(arguments: argparse.Namespace) -> int:
    from omc_mpi.checkup import examination, ranking, report  # Late, since every rank of a run imports this module.
    from omc_mpi.checkup.advice import Advice

    if world_rank() != 0:
        return 0
    particles = parse_count("particles", arguments.particles, most=MAX_PARTICLES)
    seed = parse_count("seed", arguments.seed, least=0, most=2**63 - 1)
    budget = None if arguments.budget is None else parse_count("budget", arguments.budget, most=10**15)
    model = resolve_model(arguments.model, arguments.observed)
    Derived.tested(model, particles)
    checks = preflight(model, seed, budget)
    spare = None if budget is None else max(0, budget - examination.least_budget(model, checks))
    methods = ranking.rank(model, checks, seed, spare)
    budget = budget - methods.simulations if budget else examination.default_budget(model, checks)
    if (seconds := budget * checks.seconds_per_call) > WORTH_A_NOTE:
        print(f"Checking with up to {budget:,} simulations, in {report.duration(seconds)} at most.", file=sys.stderr)

    advice = Advice(examination.examine(model, checks, seed, budget), methods)
    print(report.report(advice, particles), flush=True)
    for finding in sorted(report.notes_and_warnings(advice), key=lambda finding: finding.kind.blames):
        print(f"{'Warning' if finding.kind.cure else 'Note'}: {finding}", file=sys.stderr)
    return 0
