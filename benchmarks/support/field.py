"""Models as people write them, with `rng`, and their reference draws. The data are read from a folder that is given.

It holds `field/`, `posteriordb/` (stan-dev/posteriordb) and `sbibm/` (Lueckmann et al. 2021).
"""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.support import sbibm_tasks
from omc_mpi import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.problems import mg1
from omc_mpi.runtime.job import resolve_model

BUDGETS = {
    name: budget
    for budget, names in {
        20_000: "flu_poisson flu_negbin conversion conversion_sigma schools schools10 coalescent ma2 gk7 ricker "
        "birth_death",
        50_000: "lv_jump mg1 bernoulli_glm kidiq kidiq_standard absorption ar5 garch mixture",
        200_000: "gp_counts",
    }.items()
    for name in names.split()
}


class Problem(NamedTuple):
    model: Model
    reference: Array
    """Draws of the model's first parameters."""


def load(folder: Path, name: str, observation: int = 1) -> Problem:
    if (folder / "field" / f"{name}.py").exists():
        return Problem(
            resolve_model(folder / "field" / f"{name}.py"), _table(folder / "field/reference" / f"{name}.csv")
        )
    if name == "mg1":
        return Problem(mg1.model, _table(Path(mg1.__file__).with_name("data") / "mg1-abc-eps0.1.csv"))
    if name in POSTERIORDB:
        files = folder / "posteriordb" / name.removesuffix("_standard")
        data = {key: np.array(value) for key, value in json.loads((files / "data.json").read_text()).items()}
        model = POSTERIORDB[name](data)
        return Problem(model, _table(files / "draws.csv")[:, : model.prior.dim])
    task = name.removesuffix("_raw")
    observed, draws = sbibm_tasks.load_case(folder / "sbibm", task, observation)
    if task == "bernoulli_glm":
        return Problem(_bernoulli_glm(folder / "sbibm" / task / "files", observation, observed, name != task), draws)
    priors = {f"theta_{number}": prior for number, prior in enumerate(sbibm_tasks.TASKS[task].priors, start=1)}
    return Problem(Model(SBIBM[task], priors, observed, name=name), draws)


def _table(path: Path) -> Array:
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def kidiq(data: dict[str, Array], standard: bool = False) -> Model:
    def simulate(theta: Array, rng: Any) -> Array:
        mean = theta[0] + theta[1] * data["mom_iq"]
        return mean + theta[2] * rng.standard_normal(len(mean)) if standard else rng.normal(mean, theta[2])

    priors = {"a": Uniform(-200, 200), "b": Uniform(-10, 10), "sigma": stats.halfcauchy(scale=2.5)}
    return Model(simulate, priors, data["kid_score"])


def absorption(data: dict[str, Array]) -> Model:
    from scipy.integrate import odeint

    def simulate(theta: Array, rng: Any) -> Array:
        k, half, most, sigma = theta.tolist()
        levels = odeint(lambda c, t: 15 * k * np.exp(-k * t) - most / 2 * c / (half + c), 0.0, [0, *data["times"]])
        return rng.lognormal(np.log(np.maximum(levels[1:, 0], 1e-300)), sigma)

    return Model(simulate, dict.fromkeys(["k", "K", "V", "sigma"], stats.halfcauchy()), data["C_hat"])


def gp_counts(data: dict[str, Array]) -> Model:
    def simulate(theta: Array, rng: Any) -> Array:
        gaps = np.subtract.outer(data["x"], data["x"])
        covariance = theta[1] ** 2 * np.exp(-(gaps**2) / (2 * theta[0] ** 2)) + 1e-10 * np.eye(len(gaps))
        return rng.poisson(np.exp(rng.multivariate_normal(np.zeros(len(gaps)), covariance)))

    return Model(simulate, {"rho": Gamma(25, 4), "alpha": Normal(0, 2, lower=0)}, data["k"])


def ar5(data: dict[str, Array]) -> Model:
    def simulate(theta: Array, rng: Any) -> Array:
        y, slopes = data["y"].copy(), theta[5:0:-1].copy()
        for t in range(5, len(y)):
            y[t] = rng.normal(theta[0] + slopes @ y[t - 5 : t], theta[6])
        return y[5:]

    priors = {name: Normal(0, 10) for name in ("alpha", "b1", "b2", "b3", "b4", "b5")}
    return Model(simulate, priors | {"sigma": stats.halfcauchy(scale=2.5)}, data["y"][5:])


def garch(data: dict[str, Array]) -> Model:
    def simulate(theta: Array, rng: Any) -> list[float]:
        (mu, constant, shock, memory), sd, y = theta.tolist(), float(data["sigma1"]), []
        for _ in range(len(data["y"])):
            y.append(rng.normal(mu, sd))
            sd = (constant + shock * (y[-1] - mu) ** 2 + memory * sd**2) ** 0.5
        return y

    priors = {"mu": Uniform(-50, 50), "alpha0": Uniform(0, 50), ("alpha1", "beta1"): stats.dirichlet([1, 1, 1])}
    return Model(simulate, priors, data["y"])


def mixture(data: dict[str, Array]) -> Model:
    def simulate(theta: Array, rng: Any) -> Array:
        first = rng.random(len(data["y"])) < theta[4]
        return rng.normal(np.where(first, theta[0], theta[1]), np.where(first, theta[2], theta[3]))

    priors = {"mu1": Normal(0, 2, upper=0)} | dict.fromkeys(["mu2", "sigma1", "sigma2"], Normal(0, 2, lower=0))
    return Model(simulate, priors | {"w": stats.beta(5, 5)}, data["y"])


POSTERIORDB = {each.__name__: each for each in (kidiq, absorption, gp_counts, ar5, garch, mixture)}
POSTERIORDB["kidiq_standard"] = lambda data: kidiq(data, standard=True)


def _bernoulli_glm(files: Path, observation: int, summaries: Array, raw: bool) -> Model:
    design, shift = np.loadtxt(files / "design_matrix.csv", delimiter=",", ndmin=2), np.eye(9, k=-1)
    root = np.eye(9) - 2 * shift + shift @ shift + np.diag(np.sqrt(np.arange(9) / 9))
    filters = stats.multivariate_normal(np.zeros(9), np.linalg.inv(root.T @ root))
    priors = {"offset": Normal(0, 2**0.5), tuple(f"filter_{number}" for number in range(1, 10)): filters}
    spikes = _table(files / f"num_observation_{observation}" / "observation_raw.csv")[0]

    def simulate(theta: Array, rng: Any) -> Array:
        y = rng.binomial(1, special.expit(design @ theta))
        return y if raw else y @ design

    return Model(simulate, priors, spikes if raw else summaries)


def _two_moons(theta: Array, rng: Any) -> list[float]:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
    along, across = (theta[0] + theta[1]) / np.sqrt(2), (theta[1] - theta[0]) / np.sqrt(2)
    return [radius * np.cos(angle) + 0.25 - abs(along), radius * np.sin(angle) + across]


def _slcp(theta: Array, rng: Any) -> Array:
    first, second = theta[2] ** 2, theta[3] ** 2
    shared = np.tanh(theta[4]) * first * second
    return rng.multivariate_normal(theta[:2], [[first**2 + 1e-6, shared], [shared, second**2 + 1e-6]], 4).ravel()


def _readings(slope: Any, start: list[float], interval: float) -> Array:
    from scipy.integrate import odeint

    return odeint(slope, np.log(start), interval * np.arange(10), rtol=1e-7, atol=1e-7)


def _lotka_volterra(theta: Array, rng: Any) -> Array:
    a, b, c, d = theta.tolist()
    logs = _readings(lambda x, _: [a - b * math.exp(x[1]), d * math.exp(x[0]) - c], [30, 1], 2.1)
    return rng.lognormal(np.clip(logs.T.ravel(), np.log(1e-10), np.log(1e4)), 0.1)


def _sir(theta: Array, rng: Any) -> Array:
    beta, gamma = theta.tolist()
    logs = _readings(lambda x, _: [-beta * math.exp(x[1]), beta * math.exp(x[0]) - gamma], [1 - 1e-6, 1e-6], 17)
    return rng.binomial(1000, np.minimum(np.exp(logs[:, 1]), 1))


SBIBM = {
    "two_moons": _two_moons,
    "gaussian_linear": lambda theta, rng: theta + 0.1**0.5 * rng.standard_normal(10),
    "gaussian_linear_uniform": lambda theta, rng: rng.normal(theta, 0.1**0.5),
    "gaussian_mixture": lambda theta, rng: rng.normal(theta, 1.0 if rng.random() < 0.5 else 0.1),
    "slcp": _slcp,
    "lotka_volterra": _lotka_volterra,
    "sir": _sir,
}
