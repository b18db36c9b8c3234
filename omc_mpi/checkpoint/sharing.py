"""Large arrays are saved once, under their digest, however many plans hold them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.checkpoint import archive
from omc_mpi.checkpoint.archive import Content
from omc_mpi.checkpoint.folder import Checkpoint

SHARED = "$shared"
"""The key that stands for such an array in a record, with the name of the record that holds it."""
LEAST_SHARED_BYTES = 2**16


class _Lost(Exception):
    pass


@dataclass
class SharingRecords:
    """For records that are never replaced, since no shared array is ever deleted."""

    checkpoint: Checkpoint

    def save(self, name: str, content: Content) -> None:
        if self.checkpoint.folder:
            self.checkpoint.save(name, self._with_names(content))

    def load(self, name: str) -> Content | None:
        """A record that has lost one of its arrays is lost itself."""
        try:
            return self._with_arrays(self.checkpoint.load(name))
        except _Lost:
            return None

    def _with_names(self, node: Any) -> Any:
        if isinstance(node, dict):
            return {key: self._with_names(value) for key, value in node.items()}
        if isinstance(node, list):
            return [self._with_names(value) for value in node]
        if not isinstance(node, np.ndarray) or node.nbytes < LEAST_SHARED_BYTES:
            return node
        content = {"values": node}
        # The order in memory can change how sums round.
        name = archive.digest(content | {"kind": [node.dtype.str, node.shape, node.flags.fnc]}) + ".array"
        if self.checkpoint.load(name) is None:
            self.checkpoint.save(name, content)
        return {SHARED: name}

    def _with_arrays(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self._with_arrays(value) for value in node]
        if not isinstance(node, dict):
            return node
        if SHARED not in node:
            return {key: self._with_arrays(value) for key, value in node.items()}
        content = self.checkpoint.load(node[SHARED])
        if content is None:
            raise _Lost
        return content["values"]
