"""Models of the form g(θ) + sd · z(u), whose posterior and evidence follow by quadrature."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

import omc_mpi
from omc_mpi.priors import Normal, Uniform
from omc_mpi.results.agreement import Reference


@dataclass
class Additive:
    mean: object
    priors: list
    observed: list
    sd: object

    def model(self, **keywords):
        return omc_mpi.Model(
            lambda theta, u: self.mean(theta) + self.sd * ndtri(u),
            priors={f"t{number}": prior for number, prior in enumerate(self.priors)},
            observed=self.observed,
            u_dim=len(self.observed),
            vectorized=True,
            **keywords,
        )

    def sample(self, **options):
        return omc_mpi.sample(self.model(), **{"method": "omc", "particles": 2000, "quiet": True} | options)

    def reference(self):
        prior = self.model().prior
        grids = np.linspace(*prior.quantiles(np.array([1e-7, 1 - 1e-7])), 40001 if prior.dim == 1 else 800).T
        theta = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
        points = theta.reshape(-1, prior.dim)
        misfit = np.square((self.mean(points) - self.observed) / self.sd).sum(axis=1)
        density = np.nan_to_num(np.exp(prior.log_density(points) - misfit / 2))
        return Reference.from_density(grids, density.reshape(theta.shape[:-1]))


def kink(theta):
    return np.where(theta > 0, theta, -3 * theta)


CASES = {
    "kink": Additive(kink, [Uniform(-2, 8)], [1.0], 0.1),
    "narrow basin": Additive(kink, [Uniform(-0.6, 12)], [1.0], 0.1),
    "fold": Additive(np.square, [Normal(0.5, 1.5)], [0.3], 0.2),
    "one root or three": Additive(lambda theta: theta**3 - theta, [Normal()], [0.2], 0.3),
    "hidden between two": Additive(lambda t: (t - 1) * (t - 3) * (t - 6), [Uniform(-300, 300)], [0.0], 1.0),
    "seven roots": Additive(np.sin, [Uniform(-10, 10)], [0.3], 0.1),
    "four corners": Additive(np.square, [Uniform(-2, 3), Normal(1, 1)], [1.0, 2.0], 0.1),
    "more statistics": Additive(lambda theta: np.hstack([theta**2, 2 * abs(theta)]), [Normal(1, 1.5)], [1, 2], 0.1),
}
