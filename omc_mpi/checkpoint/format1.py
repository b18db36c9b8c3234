"""Reads the checkpoint files of release 0.1.0 as the content of format 2.

Frozen: it imports nothing of today's code, and a test pins what it gives. A later format is migrated from its output.
"""

import hashlib
import io
import json
import zipfile
from typing import Any

import numpy as np

Content = dict[str, Any]


def read(file_name: str, archive: zipfile.ZipFile) -> Content:
    header = json.loads(archive.read("header.json"))
    flat = header["values"] | {
        name: np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
        for number, name in enumerate(header["arrays"])
    }
    name, _, suffix = file_name.rpartition(".")
    if suffix == "part":
        return _part(flat)
    if name == "run":
        identity = {key: value for key, value in flat.items() if not key.startswith("preflight ")}
        return {"identity": identity | {"release": "0.1.0", "revision": 1}, "checks": _under(flat, "preflight ")}
    if name == "account":
        return {"status": flat.pop("state")} | flat
    if name.endswith(".plan"):
        epsilon = flat.pop("_epsilon")
        return {"revision": 1, "digest": _digest(flat), "epsilon": epsilon, "plan": flat}
    if name.endswith(".choice"):
        return {"revision": 1, "plan": flat}
    return flat


def _part(flat: Content) -> Content:
    """Its journals did not record u, which a hash of 0 stands for."""
    journals = {}
    for function in sorted({key.split("/")[0] for key in _under(flat, "journal/")}):
        journal = _under(flat, f"journal/{function}/")
        journals[function] = journal | {"u_hash": np.zeros(len(journal["task"]), np.uint64)}
    return {name: flat[name] for name in ("plan", "repeats", "failure")} | {
        "fields": _under(flat, "field/"),
        "journals": journals,
    }


def _digest(plan: Content) -> str:
    """By which its parts name their plan."""
    hashed = hashlib.blake2b(digest_size=12)
    for name, value in sorted(plan.items()):
        hashed.update(name.encode())
        hashed.update(value.tobytes() if isinstance(value, np.ndarray) else json.dumps(value).encode())
    return hashed.hexdigest()


def _under(flat: Content, prefix: str) -> Content:
    return {name.removeprefix(prefix): value for name, value in flat.items() if name.startswith(prefix)}
