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
        return {"revision": 1, "digest": _digest(flat), "epsilon": epsilon, "plan": _plan(flat)}
    if name.endswith(".choice"):
        return {"revision": 1, "plan": flat if len(flat) > 1 else flat.popitem()[1]}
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


def _plan(flat: Content) -> Content:
    """All plans were flat, and only their keys tell which method's they are."""
    if "work" in flat:
        return _exact_plan(flat)
    if "stream" in flat:
        return _abc_plan(flat)
    if flat["job"] == "noise":
        return {"theta": flat["theta"]}
    return _robust_plan(flat) if "grain" in flat else _omc_plan(flat)


def _exact_plan(flat: Content) -> Content:
    plan = {"derivatives": _pick(flat, "step pattern units")}
    if flat["work"] == "weigh":
        plan |= _pick(flat, "name seed solved drawn thoroughness patience slots limit")
        plan["anchors"] = _under(flat, "anchor_")
    return plan


def _abc_plan(flat: Content) -> Content:
    fit = _pick(flat, "parents chances widths") or None
    if flat["proposal"] == "normal":
        fit = {"centres": flat["centre"][None], "root": flat["root"]}
    drawing = {"fit": fit, "own_proposal": flat["proposal"] == "model", "scouts": _under(flat, "scout ") or None}
    return _pick(flat, "stream epsilon cap") | drawing


def _omc_plan(flat: Content) -> Content:
    if "points" in flat:
        return _pick(flat, "points u_index")
    goal = _pick(flat, "epsilon near persist rough") | {"enough": flat.get("judged_at", 0.0)}
    plan = {"label": flat["label"], "starts": _starts(flat), "goal": goal}
    if flat["job"] == "probe":
        return plan | {"per_u": len(flat["anchors"]), "first_draw": flat["first_draw"]}
    return plan | _pick(flat, "restart scouting earlier_epsilon audited") | {"piloted": _under(flat, "pilot ") or None}


def _robust_plan(flat: Content) -> Content:
    fit = _pick(flat, "mean covariance kernels kernel_u_index bandwidth")
    plan = {"label": flat["label"], "design": _pick(flat, "solved grain free_shares") | {"fit": fit}}
    if flat["job"] == "draw":
        plan |= {"starts": _starts(flat), "allocation": _pick(flat, "draws blind_draws")}
        return plan | _pick(flat, "epsilon regular kept pilot")
    spread = np.full((flat["per_u"], len(flat["solved"]), 1), np.nan)
    starts = _starts(flat) if "anchors" in flat else {"anchors": spread[:, :, 0], "guesses": spread}
    goal = {"epsilon": flat["epsilon"], "near": "anchors" in flat, "persist": False}
    return plan | {"starts": starts, "goal": goal, "per_u": flat["per_u"], "first_draw": flat.get("first_start", 0)}


def _starts(flat: Content) -> Content:
    predictor = _pick(flat, "degree logged coefficients offset low high") or None
    return _pick(flat, "anchors guesses box") | {"predictor": predictor}


def _pick(flat: Content, names: str) -> Content:
    return {name: flat[name] for name in names.split() if name in flat}


def _digest(plan: Content) -> str:
    """By which its parts name their plan."""
    hashed = hashlib.blake2b(digest_size=12)
    for name, value in sorted(plan.items()):
        hashed.update(name.encode())
        hashed.update(value.tobytes() if isinstance(value, np.ndarray) else json.dumps(value).encode())
    return hashed.hexdigest()


def _under(flat: Content, prefix: str) -> Content:
    return {name.removeprefix(prefix): value for name, value in flat.items() if name.startswith(prefix)}
