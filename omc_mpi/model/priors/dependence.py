"""Telling a prior that is meant to depend on another parameter, as other tools write one, and saying what to write."""

import inspect
from collections.abc import Iterable
from typing import Any

from omc_mpi.errors import InputError

HOW_TO_WRITE_IT = (
    "A prior cannot depend on another parameter. Leave such a quantity out of priors, and draw it in the simulator: "
    '`group = rng.normal(mu, tau, 8)`. Return it as in `{"y": readings, "group": group}`, and give the model '
    '`keep=["group"]` for its posterior. See docs/guide/groups.md.'
)


def arguments_of(prior: Any) -> list[Any]:
    """Of a frozen SciPy distribution. A function stands for itself."""
    if inspect.isfunction(prior):
        return [prior]
    return [*prior.args, *prior.kwds.values()] if hasattr(prior, "args") and hasattr(prior, "kwds") else []


def require_independent(subject: str, arguments: Iterable[Any]) -> None:
    for argument in arguments:
        if _stands_for_a_parameter(argument):
            raise InputError(f"{subject} needs real numbers, not {argument!r:.60}. {HOW_TO_WRITE_IT}")


def _stands_for_a_parameter(argument: Any) -> bool:
    """A name, a function or another prior."""
    if isinstance(argument, list | tuple):
        return any(map(_stands_for_a_parameter, argument))
    if isinstance(argument, str):
        return not argument.strip("+-").replace(".", "").isnumeric()
    return inspect.isfunction(argument) or hasattr(argument, "ppf") or hasattr(argument, "icdf")
