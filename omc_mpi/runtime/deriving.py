"""Adding a model's derived quantities to a posterior. They are no part of the checkpoint, so they may change freely."""

import dataclasses
from collections.abc import Collection

import numpy as np

from omc_mpi.model.data.names import listing
from omc_mpi.model.derived import Derived
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import extras, findings
from omc_mpi.results.posterior import Posterior

OWN_WARNING = "The function `derived` "
"""How it begins, which tells it from the run's warnings in a saved file. A new wording must begin so too."""


def with_derived(posterior: Posterior, derived: Derived | None, *, kept: Collection[str] = ()) -> Posterior:
    """In place of any extras but the `kept`. Whatever the user's function does, the posterior survives it."""
    warnings = [warning for warning in posterior.warnings if not warning.startswith(OWN_WARNING)]
    quantities, errors = derived.at(posterior.theta) if derived else ({}, {})
    undefined = extras.fill_or_find_gaps(quantities, posterior.weights)
    if undefined:
        warnings.append(_warning(posterior, undefined, errors))
    kept_values = {name: values for name, values in posterior.extras.items() if name in kept}
    return dataclasses.replace(posterior, extras=kept_values | quantities, warnings=tuple(warnings))


def same_derived(first: Posterior, second: Posterior) -> bool:
    return (
        list(first.extras) == list(second.extras)
        and all(np.array_equal(values, second.extras[name], equal_nan=True) for name, values in first.extras.items())
        and _own_warnings(first) == _own_warnings(second)
    )


def _own_warnings(posterior: Posterior) -> list[str]:
    return [warning for warning in posterior.warnings if warning.startswith(OWN_WARNING)]


def _warning(posterior: Posterior, undefined: dict[str, Array], errors: dict[int, str]) -> str:
    rows = np.flatnonzero(np.any(list(undefined.values()), axis=0)).tolist()
    example = next((row for row in rows if row in errors), rows[0])
    finding = findings.DERIVED_UNDEFINED(
        names=listing(list(undefined)),
        percent=100 * posterior.weights[rows].sum(),
        theta=posterior.theta[example].tolist(),
        error=errors.get(example, "it gave NaN or infinity"),
    )
    return " ".join(str(finding).split())
