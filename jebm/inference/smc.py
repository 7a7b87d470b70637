"""Sequential Monte Carlo from Laplace's approximation, which needs no derivative and no warm-up.

Draws of the approximation q, with heavier tails, get the weights π / q of the exact
posterior π. If enough of them still count, that is all, and is importance sampling. Otherwise the
draws pass through the distributions q¹⁻ᵝ πᵝ, with β rising as fast as the weights allow. At each
stage they are resampled by weight, and then moved by Metropolis steps until they have forgotten
where they were. See Del Moral, Doucet and Jasra, "Sequential Monte Carlo samplers".

The steps are those of Cotter et al., "MCMC methods for functions", but for a Student's t with the
mean and the covariance of the present draws. They leave that distribution unchanged, so they are
long where the posterior is nearly normal, and its tails let the draws spread where it is not.
Like any sampler that starts at the best fit, it finds no other mode that is far away.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from jebm.core.display import views
from jebm.core.messages import progress_bar, warn
from jebm.inference.coordinates import Point
from jebm.inference.density import Density, Positions, for_rows
from jebm.inference.posterior import OfPoint

OfEachDraw = Float[np.ndarray, " draws"]
LogDensity = Callable[[Positions], OfEachDraw]

# A stage keeps this share of the draws effective.
_SHARE = 0.3
# The moves of a stage end once the draws correlate by less than this with where they were.
_FORGOTTEN = 0.2
_USUAL_MOVES, _MOST_MOVES, _MOST_STAGES, _MOST_BATCHES = 16, 60, 40, 8
# So many times, at least, the draws of the posterior itself forget where they were.
_FEWEST_ROUNDS = 3
# Moves cross a ridge that bends by about its width as easily as a straight one. Weights do not.
_ALLOWED_BEND = 1.5
# Fewer draws could not estimate the covariance by which they move.
_FEWEST = 512
# Up to so many numbers, the moves have heavier tails than the weights.
_FEW = 6


class Draws(NamedTuple):
    """Positions with their log densities, and weights that add up to one.

    Attributes:
        effective: The number of independent draws whose mean would be as precise as theirs.
    """

    positions: Positions
    densities: OfEachDraw
    weights: OfEachDraw
    effective: float


class _Student(NamedTuple):
    """A standard Student's t of `size` numbers."""

    size: int
    freedom: int

    @classmethod
    def for_weights(cls, size: int) -> "_Student":
        """With more dimensions, the same tails would waste more draws."""
        return cls(size, 3 + 3 * size // 2)

    @classmethod
    def for_moves(cls, size: int) -> "_Student":
        """In a few dimensions heavier tails cost little, and reach what moves are slow to fill."""
        return cls(size, max(2, size)) if size <= _FEW else cls.for_weights(size)

    def draw(self, count: int, generator: np.random.Generator) -> Positions:
        stretch = np.sqrt(self.freedom / generator.chisquare(self.freedom, (count, 1)))
        return generator.normal(size=(count, self.size)) * stretch

    def log_density(self, positions: Positions) -> OfEachDraw:
        return -(self.freedom + self.size) / 2 * np.log1p((positions**2).sum(axis=1) / self.freedom)


def _weights(ratios: OfEachDraw, rise: float) -> OfEachDraw:
    weights = np.exp(rise * (ratios - ratios.max()))
    return weights / weights.sum()


def _rise(ratios: OfEachDraw, most: float) -> float:
    """How far β may rise. Draws whose runs failed are lost with any rise."""
    rise = most
    while 1 / np.sum(_weights(ratios, rise) ** 2) < _SHARE * np.isfinite(ratios).sum():
        rise *= 0.8
    return rise


def _resampled(weights: OfEachDraw, count: int, generator: np.random.Generator) -> np.ndarray:
    """So many indices by systematic resampling, which adds less noise than independent draws."""
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + generator.random()) / count)
    return np.minimum(chosen, len(weights) - 1)


def _memory(before: Positions, after: Positions) -> float:
    """The largest correlation between the two, in any number or in its square."""
    a, b = (np.hstack([x, x**2]) for x in (before, after))
    a, b = ((x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-12) for x in (a, b))
    return float(np.mean(a * b, axis=0).max())


def _refreshed(
    density: LogDensity, draws: Draws, power: float, generator: np.random.Generator
) -> Draws:
    """Draws of equal weight, for the same distribution, whose β is `power`."""
    x, densities, weights, effective = draws
    (count, size), mean = x.shape, weights @ x
    covariance = (weights * (x - mean).T) @ (x - mean)
    factor = np.linalg.cholesky(covariance + 1e-3 * np.diag(covariance.diagonal() + 1e-12))
    chosen = generator.permutation(_resampled(weights, count, generator))
    first = white = np.linalg.solve(factor, (x[chosen] - mean).T).T
    densities, q = densities[chosen], _Student.for_moves(size)

    def excess(white: Positions, densities: OfEachDraw) -> OfEachDraw:
        """The log of the stage's density over the one that a step leaves unchanged."""
        start = q.log_density(mean + white @ factor.T)
        return power * densities + (1 - power) * start - q.log_density(white)

    length = memory = 1.0
    for _ in range(_MOST_MOVES):
        # A Student's t is a normal distribution with a random variance, which is drawn first.
        variance = (q.freedom + (white**2).sum(1)) / generator.chisquare(q.freedom + size, count)
        shocks = np.sqrt(variance)[:, None] * generator.normal(size=(count, size))
        trial = math.sqrt(1 - length**2) * white + length * shocks
        there = density(mean + trial @ factor.T)
        gain = excess(trial, there) - excess(white, densities)
        taken = np.log(generator.random(count)) < gain
        white, densities = np.where(taken[:, None], trial, white), np.where(taken, there, densities)
        length = min(1.0, length * math.exp(2 * (taken.mean() - 0.3)))
        if (memory := _memory(first, white)) < _FORGOTTEN + count**-0.5:
            break
    # What the draws remember is as precise as it was, and the rest is independent.
    effective = 1 / (memory**2 / effective + (1 - memory**2) / count)
    return Draws(mean + white @ factor.T, densities, np.full(count, 1 / count), effective)


def settled(density: LogDensity, draws: Draws, generator: np.random.Generator) -> Draws:
    """Draws of equal weight, moved for some rounds and until their spread grows no more.

    Weights cannot tell of a tail that no draw has reached, but the moves find it. They fill it over
    several rounds. A thousand draws are too noisy to show that growth, so the first rounds are
    taken whatever they show.
    """
    for rounds in range(1, _MOST_STAGES + 1):
        before = np.cov(draws.positions.T, aweights=draws.weights)
        draws = _refreshed(density, draws, 1.0, generator)
        growth = np.var(draws.positions, axis=0) / np.atleast_2d(before).diagonal() - 1
        if rounds >= _FEWEST_ROUNDS and growth.max() < 5 / math.sqrt(len(draws.weights)):
            break
    return draws


def weighted_draws(
    density: LogDensity, size: int, count: int, generator: np.random.Generator
) -> Draws:
    """So many draws of a density of `size` numbers that is roughly a standard normal one."""
    q = _Student.for_moves(size)
    x = q.draw(count, generator)
    densities, effective, power = density(x), float(count), 0.0
    if np.isfinite(densities).sum() < 2 * size + 10:
        raise ValueError("The model fails at nearly all draws around the fit; narrow the priors.")
    for _ in range(_MOST_STAGES):
        ratios = densities - q.log_density(x)
        rise = _rise(ratios, 1 - power)
        weights = _weights(ratios, rise)
        draws = Draws(x, densities, weights, effective / count / np.sum(weights**2))
        if rise == 1 - power:
            return draws
        power += rise
        x, densities, _, effective = _refreshed(density, draws, power, generator)
    raise ValueError("The posterior is too far from Laplace's approximation; sample it by NUTS.")


def weighted_quantiles(
    values: OfEachDraw, weights: OfEachDraw, shares: list[float]
) -> Float[np.ndarray, " shares"]:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(shares, below / weights.sum(), values[order])


def weighted_values(
    density: Density, function: OfPoint, best: Point, count: int
) -> tuple[Float[np.ndarray, "rows columns"], OfEachDraw]:
    """The function at `best` and then at weighted draws, which are the same at each call."""
    at, values = density.compiled(6 * count, 0.0), for_rows(function, best, count)
    generator, flats, ratios = np.random.default_rng(0), [], np.zeros(0)
    q = _Student.for_weights(density.size)
    # If the weights are not far from enough, more draws cost less than moves.
    for _ in range(_MOST_BATCHES):
        found = at(positions := q.draw(count, generator))
        flats.append(found.flat)
        ratios = np.append(ratios, found.density - q.log_density(positions))
        with np.errstate(invalid="ignore"):
            weights = _weights(ratios, 1.0)
        if 1 / np.sum(weights**2) >= _SHARE * count:
            break
    else:
        draws = weighted_draws(lambda x: np.asarray(at(x).density), density.size, count, generator)
        flats, weights = [at(draws.positions).flat], draws.weights
    flat: PyTree = np.concatenate(flats)
    if len(flat) > count:
        chosen, times = np.unique(_resampled(weights, count, generator), return_counts=True)
        flat, weights = flat[chosen], times / count
    return values(np.vstack([best, density.unknowns(flat)[0]])), weights


def sample(
    density: Density,
    key: PRNGKeyArray,
    draws: int,
    chains: int,
    derived: dict[str, OfPoint],
    progress: bool,
) -> PyTree:
    """Each chain is a run of its own. The result is laid out as ArviZ reads it."""
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())
    count = max(draws, _FEWEST, 10 * density.size)
    at = density.compiled(_USUAL_MOVES * count * chains, _ALLOWED_BEND)

    def counted(positions: Positions) -> OfEachDraw:
        bar.update(len(positions))
        return np.asarray(at(positions).density)

    with progress_bar(progress, "sampling", unit="run") as bar:
        weighted = (weighted_draws(counted, density.size, count, generator) for _ in range(chains))
        runs = [settled(counted, found, generator) for found in weighted]
    effective = sum(1 / (1 / run.effective + 1 / draws - 1 / count) for run in runs)
    if effective < draws * chains / 4:
        warn(f"SMC: only {effective:.0f} of these draws are effective; use method='nuts'.")
    groups = density.groups(at, np.stack([run.positions[:draws] for run in runs]), derived)
    groups["sample_stats"] = {"lp": np.stack([run.densities[:draws] for run in runs])}
    return views().samples(groups, {"effective_size": float(effective)})
