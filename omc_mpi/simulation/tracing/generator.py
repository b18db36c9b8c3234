"""A NumPy `Generator` that takes its draws from a `Tape`, by inverse CDF.

Whatever it does not override, and whatever goes round it (`spawn`, `shuffle`, numba), draws from its bit generator.
That noise is repeatable too, but cannot be steered.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.bits import Philox
from omc_mpi.simulation.tracing.laws import LAWS, categorical
from omc_mpi.simulation.tracing.tape import Tape, converted
from omc_mpi.simulation.tracing.trace import Layout
from omc_mpi.simulation.tracing.variants import SHARE, SINGLE_LAWS, in_single_precision

LARGEST_RANGE = 2**20  # Larger integers are seeds for other generators, which nothing is smooth in.
LARGEST_INTEGER = 2**63 - 1
LARGEST_MEAN = 1e12  # In standard deviations. Beyond it, a normal draw has too few digits to give back its score.
ROUNDS_TO_ONE = 2.0**-54  # A share that leaves less than this is 1.0.
FACTORISATIONS = ("svd", "eigh", "cholesky")
COVARIANCE_CHECKS = ("warn", "raise", "ignore")

Plain: Any = np.random.Generator
REHEARSAL: Any = np.random.default_rng(0)  # It gives NumPy's errors, shapes and types. Its values are never used.


def _rewritten(method: Callable[..., Any]) -> Any:
    """For a method that uses the stream otherwise than NumPy's. Once that can be copied, it must be NumPy's."""
    numpys = getattr(Plain, method.__name__)

    @wraps(method)
    def either(self: "TracedGenerator", *arguments: Any, **keywords: Any) -> Any:
        chosen = numpys if self.tape.released else method
        return chosen(self, *arguments, **keywords)

    return either


class TracedGenerator(np.random.Generator):
    tape: Tape
    _bits: Philox
    _plain: Any  # It makes the tape's plain draws, from the same bits.

    def __new__(cls, bit_generator: np.random.BitGenerator) -> Any:
        """Code that makes another generator of this type, as `spawn` does, gets NumPy's."""
        return Plain(bit_generator)

    @classmethod
    def on(cls, bits: Philox) -> "TracedGenerator":
        generator = Plain.__new__(cls)
        generator._bits = bits
        generator._plain = Plain(bits)
        generator.follow(Tape(Layout({}), numbers=np.empty(0), modes=np.empty(0)))
        Plain.__init__(generator, bits)
        return generator

    def follow(self, tape: Tape) -> None:
        self.tape = tape
        self._bits.tape = tape

    def _draw(self, name: str, size: Any, *parameters: Any) -> Any:
        plain = partial(getattr(self._plain, name), *parameters, size)
        return self.tape.draw(name, LAWS[name], plain, parameters, size)

    def _standard(self, plain: Any, name: str, size: Any, dtype: Any, out: Any, *parameters: Any) -> Any:
        if out is not None or np.dtype(dtype) not in (np.float64, np.float32) or self.tape.released:
            return plain()
        if np.dtype(dtype) == np.float64:
            return self._draw(name, size, *parameters)
        values = in_single_precision(self.tape.draw(name, SINGLE_LAWS[name], plain, parameters, size))
        return values.item() if size is None and not values.shape else values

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

    @_rewritten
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
        shape = converted(df, float) / 2
        if not (shape > 0).all():
            return Plain.chisquare(self, df, size)
        return self._draw("gamma", size, shape, 2.0)

    def beta(self, a, b, size=None):
        return self._draw("beta", size, a, b)

    @_rewritten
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
        return self._draw("hypergeometric", size, _whole(ngood), _whole(nbad), _whole(nsample))

    def binomial(self, n, p, size=None):
        return self._draw("binomial", size, _whole(n), p)

    @_rewritten
    def integers(self, low, high=None, size=None, dtype=np.int64, endpoint=False):
        like = REHEARSAL.integers(low, high, size, dtype, endpoint)
        least, end = (0, low) if high is None else (low, high)
        if not np.size(like) or not _is_small_range(np.asarray(least), np.asarray(end)):
            self.tape.seeded = True
            return Plain.integers(self, low, high, size, dtype, endpoint)
        values = self._draw("integers", size, np.asarray(least, int), np.asarray(end, int) + bool(endpoint))
        return np.asarray(values, like.dtype) if isinstance(like, np.ndarray) else type(like)(values)

    @_rewritten
    def choice(self, a, size=None, replace=True, p=None, axis=0, shuffle=True):
        if p is None or not replace:
            return Plain.choice(self, a, size, replace, p, axis, shuffle)  # It draws through `integers`, if at all.
        items = np.asarray(a)
        count = items.shape[axis] if items.ndim else a
        plain = self._plain.choice(count, size, p=p)  # It checks the chances.
        index = self.tape.draw("choice", categorical(np.array(p, float)), lambda: plain, (), size)
        if not items.ndim:
            return index
        if items.ndim == 1 and size is not None:
            return items[index, ...]  # An array, even if the size is ().
        return items.take(index, axis)

    @_rewritten
    def multinomial(self, n, pvals, size=None):
        """Each count is binomial, given those before it."""
        counts = self._plain.multinomial(n, pvals, size)  # It checks the arguments, and gives the shape.
        chances = np.array(pvals, float)
        chances[..., -1] = np.maximum(1 - chances[..., :-1].sum(axis=-1), 0)
        later = np.cumsum(chances[..., ::-1], axis=-1)[..., ::-1]
        left = counts.sum(axis=-1)
        for entry in range(counts.shape[-1] - 1):
            counts[..., entry] = self.binomial(left, chances[..., entry] / np.maximum(later[..., entry], 1e-300))
            left = left - counts[..., entry]
        counts[..., -1] = left
        return counts

    @_rewritten
    def dirichlet(self, alpha, size=None):
        """Each share is a beta-distributed part of what those before it have left. So a share can be pinned."""
        shares = self._plain.dirichlet(alpha, size)
        alpha = np.asarray(alpha, float)
        if not (shares.size and alpha.all() and np.isfinite(alpha.sum())):
            return shares
        later = np.cumsum(alpha[::-1])[-2::-1]
        left = np.ones(shares.shape[:-1])
        for entry, rest in enumerate(later):
            shares[..., entry] = self._share(alpha[entry], rest, left)
            left = self._left_after(shares[..., entry], left, rest)
        shares[..., -1] = left
        return shares

    def _share(self, own: float, later: float, left: Array) -> Array:
        def plain() -> Array:
            return left * self._plain.beta(own, later, left.shape)

        return self.tape.draw("beta", SHARE, plain, (own, later, left), left.shape)

    def _left_after(self, share: Array, left: Array, later: float) -> Array:
        """Where rounding has lost that, it is drawn from the power law that its tail is."""
        rests = left - share
        if rests.all():
            return rests
        return np.where(rests == 0, left * ROUNDS_TO_ONE * Plain.random(self, left.shape) ** (1 / later), rests)

    @_rewritten
    def multivariate_normal(self, mean, cov, size=None, check_valid="warn", tol=1e-8, *, method="svd"):
        """Each entry is normal, given those before it. So an entry can be pinned, and draws are smooth in `cov`."""
        factor = _cholesky_factor(np.asarray(mean), np.asarray(cov))
        if factor is None or method not in FACTORISATIONS or check_valid not in COVARIANCE_CHECKS:
            return Plain.multivariate_normal(self, mean, cov, size, check_valid, tol, method=method)
        values = np.tile(np.asarray(mean, float), (*np.broadcast_shapes(() if size is None else size), 1))
        for entry, column in enumerate(factor.T):
            drawn = self.normal(values[..., entry][()], column[entry], size)
            score = (drawn - values[..., entry]) / column[entry]
            values[..., entry + 1 :] += np.multiply.outer(score, column[entry + 1 :])
            values[..., entry] = drawn
        return values


def _whole(count: Any) -> Any:
    """NumPy cuts floats to whole numbers, but refuses an array of them."""
    if isinstance(count, int) and abs(count) <= LARGEST_INTEGER:
        return count
    return converted(count, np.int64)[()]


def _is_small_range(least: Array, end: Array) -> bool:
    """And one of whole numbers, since NumPy has several ways to round others."""
    if not np.can_cast(np.result_type(least, end), float):
        return False
    is_small = np.abs(least, dtype=float) + np.abs(end, dtype=float) <= LARGEST_RANGE
    return bool((is_small & (least % 1 == 0) & (end % 1 == 0)).all())


def _cholesky_factor(mean: Array, cov: Array) -> Array | None:
    """`None` unless the entries can be drawn one by one."""
    are_real = np.can_cast(mean.dtype, float) and np.can_cast(cov.dtype, float)
    if not (are_real and mean.size and cov.shape == (mean.size, *mean.shape) and np.allclose(cov, cov.T)):
        return None
    try:
        factor = np.linalg.cholesky(cov.astype(float))
    except np.linalg.LinAlgError:
        return None
    return factor if (np.abs(mean) < LARGEST_MEAN * factor.diagonal()).all() else None
