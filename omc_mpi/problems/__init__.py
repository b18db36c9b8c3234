"""The paper's six problems, written like any user's model. docs/reference/examples.md gives their settings."""

PROBLEMS = {
    name: f"{__name__}.{name.replace('-', '_')}:model"
    for name in ("normal-mean", "normal-mixture", "exponential", "linked-normal", "lotka-volterra", "mg1")
}
