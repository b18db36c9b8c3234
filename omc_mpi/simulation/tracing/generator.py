"""A NumPy `Generator` that takes its draws from a `Tape`, by inverse CDF.

Whatever it does not override, and whatever goes round it (`spawn`, `shuffle`, numba), draws from its bit generator.
That noise is repeatable too, but cannot be steered.
"""

from functools import partial
from typing import Any

import numpy as np

from omc_mpi.simulation.tracing.laws import LAWS, categorical
from omc_mpi.simulation.tracing.tape import Tape

LARGEST_RANGE = 2**20  # Larger integers are seeds for other generators, which nothing is smooth in.
Plain: Any = np.random.Generator


class TracedGenerator(np.random.Generator):
    tape: Tape

    def _draw(self, name: str, size: Any, *parameters: Any) -> Any:
        plain = partial(getattr(Plain, name), self, *parameters, size)
        return self.tape.draw(name, LAWS[name], plain, parameters, size)

    def _standard(self, plain: Any, name: str, size: Any, dtype: Any, out: Any, *parameters: Any) -> Any:
        if out is not None or np.dtype(dtype) != float:
            return plain()
        return self._draw(name, size, *parameters)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [np.random.Generator(child) for child in self.bit_generator.spawn(n_children)]

    def random(self, size=None, dtype=np.float64, out=None):
        return self._standard(lambda: Plain.random(self, size, dtype, out), "uniform", size, dtype, out, 0.0, 1.0)

    def standard_normal(self, size=None, dtype=np.float64, out=None):
        return self._standard(
            lambda: Plain.standard_normal(self, size, dtype, out), "normal", size, dtype, out, 0.0, 1.0
        )

    def standard_exponential(self, size=None, dtype=np.float64, method="zig", out=None):
        return self._standard(
            lambda: Plain.standard_exponential(self, size, dtype, method, out), "exponential", size, dtype, out, 1.0
        )

    def standard_gamma(self, shape, size=None, dtype=np.float64, out=None):
        return self._standard(
            lambda: Plain.standard_gamma(self, shape, size, dtype, out), "gamma", size, dtype, out, shape, 1.0
        )

    def normal(self, loc=0.0, scale=1.0, size=None):
        return self._draw("normal", size, loc, scale)

    def laplace(self, loc=0.0, scale=1.0, size=None):
        return self._draw("laplace", size, loc, scale)

    def logistic(self, loc=0.0, scale=1.0, size=None):
        return self._draw("logistic", size, loc, scale)

    def gumbel(self, loc=0.0, scale=1.0, size=None):
        return self._draw("gumbel", size, loc, scale)

    def standard_t(self, df, size=None):
        return self._draw("standard_t", size, df)

    def standard_cauchy(self, size=None):
        return self._draw("standard_t", size, 1.0)

    def uniform(self, low=0.0, high=1.0, size=None):
        return self._draw("uniform", size, low, high)

    def triangular(self, left, mode, right, size=None):
        return self._draw("triangular", size, left, mode, right)

    def lognormal(self, mean=0.0, sigma=1.0, size=None):
        return self._draw("lognormal", size, mean, sigma)

    def exponential(self, scale=1.0, size=None):
        return self._draw("exponential", size, scale)

    def rayleigh(self, scale=1.0, size=None):
        return self._draw("rayleigh", size, scale)

    def weibull(self, a, size=None):
        return self._draw("weibull", size, a)

    def pareto(self, a, size=None):
        return self._draw("pareto", size, a)

    def gamma(self, shape, scale=1.0, size=None):
        return self._draw("gamma", size, shape, scale)

    def chisquare(self, df, size=None):
        return self._draw("gamma", size, np.divide(df, 2), 2.0)

    def beta(self, a, b, size=None):
        return self._draw("beta", size, a, b)

    def power(self, a, size=None):
        return self._draw("beta", size, a, 1.0)

    def f(self, dfnum, dfden, size=None):
        return self._draw("f", size, dfnum, dfden)

    def wald(self, mean, scale, size=None):
        return self._draw("wald", size, mean, scale)

    def vonmises(self, mu, kappa, size=None):
        return self._draw("vonmises", size, mu, kappa)

    def poisson(self, lam=1.0, size=None):
        return self._draw("poisson", size, lam)

    def negative_binomial(self, n, p, size=None):
        return self._draw("negative_binomial", size, n, p)

    def geometric(self, p, size=None):
        return self._draw("geometric", size, p)

    def hypergeometric(self, ngood, nbad, nsample, size=None):
        return self._draw("hypergeometric", size, ngood, nbad, nsample)

    def binomial(self, n, p, size=None):
        return self._draw("binomial", size, int(n) if isinstance(n, float) else n, p)  # NumPy cuts a lone float.

    def integers(self, low, high=None, size=None, dtype=np.int64, endpoint=False):
        least, end = (0, low) if high is None else (low, high)
        extent = np.abs(np.asarray(least, float)) + np.abs(np.asarray(end, float))
        if np.max(extent, initial=0) > LARGEST_RANGE:
            return Plain.integers(self, low, high, size, dtype, endpoint)
        values = self._draw("integers", size, np.asarray(least).astype(int), np.asarray(end).astype(int) + endpoint)
        if dtype in (int, bool) and size is None and not np.ndim(values):
            return dtype(values)
        return np.asarray(values, dtype)[()]

    def choice(self, a, size=None, replace=True, p=None, axis=0, shuffle=True):
        if p is None or not replace:
            return Plain.choice(self, a, size, replace, p, axis, shuffle)  # It draws through `integers`, if at all.
        items = np.asarray(a)
        count = items.shape[axis] if items.ndim else a
        plain = Plain(self.bit_generator).choice(count, size, p=p)  # It checks the chances.
        index = self.tape.draw("choice", categorical(np.array(p, float)), lambda: plain, (), size)
        return items.take(index, axis) if items.ndim else index

    def multinomial(self, n, pvals, size=None):
        """Each count is binomial, given those before it."""
        counts = Plain.multinomial(self, n, pvals, size)  # It checks the arguments, and gives the shape.
        chances = np.array(pvals, float)
        chances[..., -1] = np.maximum(1 - chances[..., :-1].sum(axis=-1), 0)
        later = np.cumsum(chances[..., ::-1], axis=-1)[..., ::-1]
        left = counts.sum(axis=-1)
        for entry in range(counts.shape[-1] - 1):
            counts[..., entry] = self.binomial(left, chances[..., entry] / np.maximum(later[..., entry], 1e-300))
            left = left - counts[..., entry]
        counts[..., -1] = left
        return counts

    def dirichlet(self, alpha, size=None):
        """Each share is a beta-distributed part of what those before it have left."""
        shares = Plain.dirichlet(self, alpha, size)
        alpha = np.asarray(alpha, float)
        if alpha.all():
            parts = self.beta(alpha[:-1], np.cumsum(alpha[::-1])[-2::-1], (*shares.shape[:-1], len(alpha) - 1))
            shares[..., :-1] = parts
            shares[..., -1] = 1.0
            shares[..., 1:] *= np.cumprod(1 - parts, axis=-1)
        return shares

    def multivariate_normal(self, mean, cov, size=None, check_valid="warn", tol=1e-8, *, method="svd"):
        """Each entry is normal, given those before it. So an entry can be pinned, and draws are smooth in `cov`."""
        mean = np.asarray(mean, float)
        cov = np.asarray(cov, float)
        try:
            factor = np.linalg.cholesky(cov) if cov.shape == 2 * mean.shape and np.allclose(cov, cov.T) else None
        except np.linalg.LinAlgError:
            factor = None
        if factor is None:
            return Plain.multivariate_normal(self, mean, cov, size, check_valid, tol, method=method)
        values = np.tile(mean, (*np.broadcast_shapes(() if size is None else size), 1))
        for entry, column in enumerate(factor.T):
            drawn = self.normal(values[..., entry][()], column[entry], size)
            score = (drawn - values[..., entry]) / column[entry]
            values[..., entry + 1 :] += np.multiply.outer(score, column[entry + 1 :])
            values[..., entry] = drawn
        return values
