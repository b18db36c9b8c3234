"""The saved work of `exact` in formats 1 and 2, as the content of format 3. No other method's has changed.

Frozen: it imports nothing of today's code. A later format is migrated from its output.
"""

import re
from typing import Any

import numpy as np

Content = dict[str, Any]

COUNTED_LAWS = (
    *("normal", "laplace", "logistic", "gumbel", "standard_t", "uniform", "triangular", "lognormal", "exponential"),
    *("rayleigh", "weibull", "pareto", "gamma", "beta", "f", "wald", "vonmises", "poisson", "binomial"),
    *("negative_binomial", "geometric", "hypergeometric", "integers", "choice"),
)
FINAL_ROUND = "final-0.0"
DRAFT = re.compile(r"(exact\.)?(pinned\d-draft\d+|chart-\d+-round-\d+)")
MATCH = re.compile(r"(exact\.)?(match|proof\d?)")
CENSUS = re.compile(r"(\w+\.)?census")
PILOT_WARNING = re.compile(r"The pilot ended before|of the pilot's|the noise that gives the data did not end")
"""Those that the final round cannot give again."""


def layout(census: Content | None, u_dim: int | None) -> Content:
    """From the rows of the census, which a model with its own u does not have."""
    if census is None:
        return {"counts": {"normal": u_dim}}
    counts = census["counts"][np.isfinite(census["counts"][:, 0]), : len(COUNTED_LAWS)]
    steady = (counts == counts[0]).all(axis=0) & (counts[0] > 0)
    return {"counts": {COUNTED_LAWS[law]: int(counts[0, law]) for law in np.flatnonzero(steady)}}


def readings(match: Content, observed: np.ndarray) -> Content:
    """Seven flags become one kind."""
    pinned = match["draw"] >= 0
    fixed = pinned & match["fixed"]
    kinds = {
        1: fixed & match["discrete"],
        0: fixed,
        3: pinned & match["discrete"],
        4: pinned & match["logged"],
        2: pinned,
        7: match["atom"],
        6: match["folded"],
        5: match["smooth"],
    }
    return {name: match[name] for name in ("tolerance", "draw", "root", "step", "spread")} | {
        "statistic": np.arange(len(observed)),
        "observed": observed,
        "kind": np.select(list(kinds.values()), list(kinds), 8).astype(np.int8),
        "hidden_noise": match["unsteered"],
        "turn": np.full(len(observed), -1),
        "memory": np.zeros(len(observed), int),
        "cost": np.zeros(len(observed)),
        "coarse": np.zeros(len(observed), bool),
        "by_logit": np.zeros(len(observed), bool),
        "tilts": np.zeros(len(observed), bool),
        "stand_in": np.full(len(observed), -1),
        "stand_in_root": np.ones(len(observed)),
        "stand_in_slope": np.ones(len(observed)),
        "slope": match["slope"] * np.where(fixed & match["logged"], observed, 1.0),
    }


def target(final_plan: Content, layout: Content, match: Content | None, observed: np.ndarray) -> Content:
    """`match` is the last that was made, if the model takes `rng`."""
    if "likelihood" in final_plan:
        pinning = final_plan["likelihood"]
        branch = {"drawn": layout, "readings": readings(pinning["match"], observed)}
        return {"program": {"layout": layout, "branches": [branch]}, "latent": pinning["latent"]}
    equations: Content = {"noise_dim": sum(layout["counts"].values())}
    if match is not None:
        equations = {"layout": layout, "readings": readings(match, observed)}
    system = {name: final_plan["derivatives"][name] for name in ("step", "pattern", "units")}
    positive_share = final_plan.get("positive_share")
    signs = np.linalg.slogdet(final_plan["anchors"]["inverse"]).sign
    return {
        "system": system | {"equations": equations},
        "chart": {
            "name": "the directions that it began with",
            "solved": final_plan["solved"],
            "drawn": final_plan["drawn"],
            "folded": positive_share is None and bool(np.ptp(signs)),
            "positive_share": positive_share,
        },
        "anchors": final_plan["anchors"],
        "effort": {name: final_plan[name] for name in ("thoroughness", "patience", "slots", "limit")},
    }


def weighed(rows: Content, final_plan: Content) -> Content:
    """The rows of a round. Its proposal was not saved, so their likelihoods are not known."""
    rows = dict(rows)
    rows["point"] = rows.pop("a") if "a" in rows else rows["z"] @ final_plan["drawn"]
    if "likelihood" in final_plan:
        rows["strayed"] = np.zeros(len(rows["point"]), bool)
    rows["log_likelihood"] = np.full(rows["log_weight"].shape, np.nan)
    return rows
