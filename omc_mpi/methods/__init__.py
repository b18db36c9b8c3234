"""Inference methods. A new one is one file, or package, and one line in `METHODS`."""

import importlib

from omc_mpi.inference.stages import Method

METHODS = {
    "omc": "omc.method:Omc",
    "exact": "exact.method:Exact",
    "robust": "robust.method:Robust",
    "rejection": "abc.methods:Rejection",
    "importance": "abc.methods:Importance",
    "smc": "abc.methods:Smc",
    "aw-smc": "abc.methods:AdaptiveWeightSmc",
    "auto": "auto.method:Auto",
    "synthetic": "synthetic.method:Synthetic",
}


def method_class(name: str) -> type[Method]:
    module, attribute = METHODS[name].split(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
