"""The reference of the commands, from their own help."""

import argparse

from omc_mpi.cli.main import make_parser

from .text import from_terminal


def parsers() -> dict[str, argparse.ArgumentParser]:
    (commands,) = (action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return dict(commands.choices)


def markdown() -> str:
    commands, sections = parsers(), []
    of_run = _rows(commands["run"])
    for name, parser in commands.items():
        rows, description = _rows(parser), from_terminal(parser.description or "")
        if name != "run" and commands["run"]._option_string_actions.keys() <= parser._option_string_actions.keys():
            rows = [row for row in rows if row not in of_run]
            description += " It takes the options of [`run`](#omc-mpi-run), and these."
        sections.append(
            "\n".join([f"## omc-mpi {name}", "", description, "", "| Option | Meaning |", "|---|---|", *rows])
        )
    return "\n\n".join(sections)


def _rows(parser: argparse.ArgumentParser) -> list[str]:
    spell = argparse.HelpFormatter(parser.prog)._format_action_invocation
    options = (action for action in parser._actions if action.dest != "help")
    return [f"| `{spell(option)}` | {from_terminal(option.help or '')} |" for option in options]
