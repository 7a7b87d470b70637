"""Random forcing. Its value in a step depends on the key and the date alone.

So a continued run with the same key equals an unbroken one, and no generator's state is stored.
"""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_function,
    as_scalar,
    real,
)
from jebm.physics.process import AbstractProcess, Patterns
from jebm.solver.equation import Schedule
from jebm.solver.state import State
from jebm.spaces.base import Space

Amplitudes = Float[Array, "steps patterns"]
StepNumbers = UInt32[Array, " steps"]

# Red noise is independent across 2^_LEVELS steps, far beyond any timescale that a run resolves.
_LEVELS = 26


def _normals(key: PRNGKeyArray, indices: StepNumbers, patterns: int) -> Amplitudes:
    return jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i), (patterns,)))(indices)


class Noise(Module):
    std: Scalar
    pattern: Callable[[Array], Array] | None
    radiative: bool = eqx.field(static=True)

    def _set_common(
        self, std: ScalarLike, pattern: Callable[[Array], Array] | None, radiative: bool
    ) -> None:
        self.std, self.radiative = as_scalar("std", std), bool(radiative)
        self.pattern = None if pattern is None else as_function("pattern", pattern)

    def ranges(self) -> dict[str, Domain]:
        return {"std": NON_NEGATIVE, "timescale": POSITIVE}

    @abc.abstractmethod
    def _unit_draws(
        self, key: PRNGKeyArray, indices: StepNumbers, step: float, patterns: int
    ) -> Amplitudes:
        """The forcing over the steps with these numbers, for a `std` of one."""

    @abc.abstractmethod
    def power(self, frequency: Float[Array, " n"]) -> Float[Array, " n"]:
        """The two-sided spectrum of each pattern's amplitude, at frequencies in cycles a year."""

    def loads(self, space: Space) -> Float[Array, "patterns size"]:
        x, points = jnp.asarray(space.x), len(space.weights)
        patterns = jnp.atleast_2d(1.0 if self.pattern is None else jnp.asarray(self.pattern(x)))
        if patterns.ndim != 2 or patterns.shape[1] not in (1, points):
            raise ValueError(
                f"pattern must give the shape (points,) or (n, points), not {patterns.shape}."
            )
        patterns = jnp.broadcast_to(real("pattern", patterns), (len(patterns), points))
        return jax.vmap(space.load)(patterns.astype(float))

    def draws(
        self, key: PRNGKeyArray, first: ScalarLike, steps: int, step: float, patterns: int
    ) -> Amplitudes:
        """The amplitudes over so many steps. The `first` of them ends so many steps after zero."""
        indices = jnp.asarray(first).astype(jnp.uint32) + jnp.arange(steps, dtype=jnp.uint32)
        return self.std * self._unit_draws(key, indices, step, patterns)


class WhiteNoise(Noise):
    """Forcing without memory, whose annual means have the standard deviation `std`, in W m⁻².

    A global linear model then has the temperature variance std² / (2 B C), whatever the step.

    Args:
        std: The amplitude.
        pattern: A function of x that multiplies the noise, by default uniform. If it returns a
            stack of patterns, each has noise of its own.
        radiative: Whether it comes from space, as that of clouds does. If not, it is heat that the
            surface exchanges with the ocean, and no part of the net flux.
    """

    def __init__(
        self,
        std: ScalarLike,
        pattern: Callable[[Array], Array] | None = None,
        radiative: bool = True,
    ) -> None:
        self._set_common(std, pattern, radiative)

    def power(self, frequency: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.full_like(frequency, self.std**2)

    def _unit_draws(
        self, key: PRNGKeyArray, indices: StepNumbers, step: float, patterns: int
    ) -> Amplitudes:
        return _normals(key, indices, patterns) / step**0.5


class RedNoise(Noise):
    """Stationary forcing with the autocovariance std² e^(−lag / timescale).

    `std` is in W m⁻², `timescale` is in years, and the rest is as in `WhiteNoise`.
    """

    timescale: Scalar

    def __init__(
        self,
        std: ScalarLike,
        timescale: ScalarLike,
        pattern: Callable[[Array], Array] | None = None,
        radiative: bool = True,
    ) -> None:
        self._set_common(std, pattern, radiative)
        self.timescale = as_scalar("timescale", timescale)

    def power(self, frequency: Float[Array, " n"]) -> Float[Array, " n"]:
        decay = 1 + (2 * jnp.pi * frequency * self.timescale) ** 2
        return 2 * self.timescale * self.std**2 / decay

    def _unit_draws(
        self, key: PRNGKeyArray, indices: StepNumbers, step: float, patterns: int
    ) -> Amplitudes:
        """Each value by bisection: draw the ends of a long span, then its middle given them."""

        def halve(
            ends: tuple[Amplitudes, Amplitudes], level: Array
        ) -> tuple[tuple[Amplitudes, Amplitudes], None]:
            half = jnp.uint32(1) << level
            spread = jnp.tanh(half * step / self.timescale)
            correlation = jnp.exp(-(half * step) / self.timescale)
            fresh = _normals(key, (indices >> level | 1) << level, patterns)
            middle = correlation / (1 + correlation**2) * sum(ends) + jnp.sqrt(spread) * fresh
            later = (indices & half > 0)[:, None]
            return (jnp.where(later, middle, ends[0]), jnp.where(later, ends[1], middle)), None

        left = indices >> _LEVELS << _LEVELS
        ends = (_normals(key, left, patterns), _normals(key, left + (1 << _LEVELS), patterns))
        levels = jnp.arange(_LEVELS, dtype=jnp.uint32)[::-1]
        values = jax.lax.scan(jax.checkpoint(halve), ends, levels)[0][0]
        # This keeps the power at long periods exact when the timescale is shorter than a step.
        ratio = step / (2 * self.timescale)
        return values * jnp.sqrt(jnp.tanh(ratio) / ratio)


NoiseLike = Noise | Sequence[Noise] | None


def keys_of(noise: NoiseLike, key: PRNGKeyArray) -> list[PRNGKeyArray]:
    """One for each of a model's noises, which are independent."""
    return list(jax.random.split(key, len(noise))) if isinstance(noise, Sequence) else [key]


def steps_before(start: ScalarLike, step: float) -> Int[Array, ""]:
    """The number of the step that ends at `start`, or of the nearest one."""
    # A start in the middle of a step must round the same way wherever a run is continued.
    return jnp.floor(start / step + 0.501).astype(int)


class Weather(AbstractProcess):
    """One draw of a noise. It exists only over steps, so it has no heating at an instant."""

    noise: Noise
    key: PRNGKeyArray

    def heating(self, s: State) -> float:
        return 0.0

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, Amplitudes]:
        loads, step = self.noise.loads(space), schedule.step
        before = steps_before(schedule.start, step) + schedule.taken
        draws = self.noise.draws(self.key, before, len(schedule.times) + 1, step, len(loads))
        # Noise must enter a step as the state does, or the variance is wrong at first order.
        return Patterns(loads), draws[1:] + schedule.overlap * jnp.diff(draws, axis=0)
