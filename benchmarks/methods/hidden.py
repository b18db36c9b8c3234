"""Models with censoring, hidden switches and random effects, as their authors would write them.

    python -m benchmarks.methods.hidden FOLDER [NAME ...] [--seeds ...]

FOLDER, and the rule for a pass, are those of benchmarks/methods/hard.py.
"""

from benchmarks.methods.hard import Goal, main

INTERVALS = "remission assay censored_survival rounded logistic_threshold"
IN_ORDER = "cumulative_counts dirichlet_data float32_noise"
SMALL = "false_negative_assay outlier_replace hurdle_rain random_effects ar1_innovations"
GROUPS = "zero_inflated abundance radon theophylline"
GOALS = {
    **dict.fromkeys(f"{INTERVALS} {IN_ORDER}".split(), Goal(ess=2000, budget=20_000)),
    **dict.fromkeys(SMALL.split(), Goal(ess=1000, budget=50_000)),
    **dict.fromkeys(GROUPS.split(), Goal(ess=1000, budget=100_000)),
    "mixture": Goal(ess=1000, budget=200_000),
}

if __name__ == "__main__":
    main(__doc__, GOALS, seeds=3)
