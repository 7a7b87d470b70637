"""The state that a `Stepper` hands from one step to the next.

It is the carry of a run's own loop, with what that loop keeps elsewhere: the time, and the past
that the kernels read. All of it is arrays of fixed shape, so a user's `lax.scan` can carry it. It
holds no parameter, so the next step may be taken with other values.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jebm.core.arrays import as_numpy, namespace
from jebm.core.parameters import Record, Scalar, Time, as_array, is_traced
from jebm.memory.convolution import Rows
from jebm.memory.tracker import lags_needed
from jebm.numerics.matrices import Vector
from jebm.solver.equation import Equation
from jebm.solver.methods.two_step import Carry
from jebm.solver.solution import Resumed
from jebm.solver.state import Variables, split
from jebm.solver.steady.balance import steady_state
from jebm.spaces.base import Space
from jebm.spaces.icosphere import Icosphere, unit_vectors
from jebm.spaces.legendre import Legendre


class Layout(NamedTuple):
    """What a state must hold for some equation and step."""

    # Each kernel's name with the number of its moving averages, which is zero if it reads the past.
    kernels: tuple[tuple[str, int], ...]
    lags: int
    fields: tuple[str, ...]

    @classmethod
    def of(cls, equation: Equation, space: Space, step: float) -> "Layout":
        terms = {name: kernel.recursion_terms() for name, kernel in equation.kernels.items()}
        readers = [equation.kernels[name] for name in terms if terms[name] is None]
        for kernel in readers:
            if kernel.horizon is None:
                raise ValueError(
                    f"A state has a fixed shape, so {type(kernel).__name__} needs a horizon that "
                    f"says how much of the past to keep; pass horizon=..., or use an Exponential."
                )
        fields = {}
        if equation.has_fields:
            probe = functools.partial(steady_state, equation, space, 0.0)
            u = jax.ShapeDtypeStruct((space.size,), jnp.result_type(float))
            fields = jax.eval_shape(lambda u: probe(u).field_coefficients, u)
        return cls(
            tuple(sorted((name, len(found[0]) if found else 0) for name, found in terms.items())),
            max((lags_needed(kernel, step, 0) for kernel in readers), default=0),
            tuple(sorted(fields)),
        )

    def __str__(self) -> str:
        kernels = [
            f"the kernel {name!r}".removesuffix(" ''") + f" of {terms} exponentials" * bool(terms)
            for name, terms in self.kernels
        ]
        fields = [f"the field {name!r}" for name in self.fields]
        return ", ".join([*kernels, *fields, f"{self.lags} past steps"])


class Draw(eqx.Module):
    """What it takes to draw a run's noise again. The key is plain integers, which any tool copies.

    Attributes:
        kind: The name of the key's generator.
    """

    key: UInt32[Array, "*batch words"]
    kind: str = eqx.field(static=True)

    @classmethod
    def of(cls, key: PRNGKeyArray) -> "Draw":
        return cls(jax.random.key_data(key), str(jax.random.key_impl(key)))

    @property
    def typed_key(self) -> PRNGKeyArray:
        return jax.random.wrap_key_data(self.key, impl=self.kind)


class StepState(Record):
    """One moment of a run, with all that the next step needs. `Stepper.init` makes the first.

    Pass it to `run` or `solve` as `initial` to go on from it.
    """

    carry: Carry
    # The earlier states, in a ring whose oldest is at `taken` modulo its length. The place before
    # that one is kept for the present state, which the next step writes there.
    past: Float[Array, "lags+1 size"]
    resumed: Resumed
    # The time is counted in steps, so that no rounding adds up.
    start: Scalar
    taken: Int[Array, ""]
    is_valid: Bool[Array, ""]
    draw: Draw | None
    # The first time and variables, for a method whose matrices depend on them.
    origin: tuple[Scalar, Variables] | None
    space: Space
    dt: float = eqx.field(static=True)
    unknowns: tuple[str, ...] = eqx.field(static=True)

    @property
    def time(self) -> Scalar:
        """The present time."""
        start, taken = as_numpy((self.start, self.taken))
        return as_array("time", start + self.dt * taken)

    @property
    def coefficients(self) -> PyTree:
        """u in the space's basis. A system has a dict."""
        return split(self.unknowns, self.carry.now.u)

    @property
    def ok(self) -> Bool[Array, ""]:
        """False once a value was not finite, a parameter out of range, or a series had ended."""
        is_valid, now = as_numpy((self.is_valid, self.carry.now))
        ok = is_valid == 1
        for vector in jax.tree.leaves(now):
            ok = ok & namespace(ok, now).isfinite(vector).all(axis=-1)
        return jax.device_put(ok)

    @property
    def global_mean(self) -> PyTree:
        """The mean of u over the domain. A system has a dict."""
        mean = jnp.vectorize(lambda u: self.space.mean(self.space.values(u)), signature="(n)->()")
        return jax.tree.map(mean, self.coefficients)

    def evaluate(self, x: Float[ArrayLike, "..."]) -> PyTree:
        """u at the points `x`. A system gives a dict."""
        return jax.tree.map(lambda u: self.space.evaluate(u, x, False), self.coefficients)

    def temperature(self, latitudes: ArrayLike, longitudes: ArrayLike | None = None) -> PyTree:
        """u at latitudes in degrees, and on the sphere at longitudes."""
        if not isinstance(self.space, Legendre | Icosphere):
            raise ValueError("This space has no latitudes; use evaluate(x).")
        if isinstance(self.space, Icosphere) == (longitudes is None):
            raise ValueError("Points have longitudes on the sphere, and in no other model.")
        x = unit_vectors(latitudes, 0.0 if longitudes is None else longitudes)
        return self.evaluate(x[2] if longitudes is None else x)

    @property
    def ring(self) -> Rows:
        """`past` with the present in its place."""
        place = (self.taken - 1) % len(self.past)
        return jax.lax.dynamic_update_index_in_dim(self.past, self.carry.now.u, place, 0)

    @property
    def rows(self) -> Rows:
        """The past in order, ending with the present."""
        return jnp.roll(self.ring, -self.taken, axis=0)

    @property
    def end(self) -> Scalar:
        return self.time

    def ending_at(self, end: Time) -> Self:
        """The same state on a shifted calendar."""
        self.require_single()
        start, taken = as_array("start", end), jnp.zeros_like(self.taken)
        return dataclasses.replace(self, past=self.rows, start=start, taken=taken)

    def with_u(self, u: Vector) -> Self:
        now = self.carry.now._replace(u=u)
        return dataclasses.replace(self, carry=self.carry._replace(now=now))

    def require_single(self) -> None:
        if self.start.ndim:
            raise ValueError("The state is a batch; go on from it under jax.vmap.")
        if self.is_valid.dtype != bool:
            raise ValueError(
                "The state's counters and flags were changed, as by a mean over members; change "
                "only its real numbers, which equinox.is_inexact_array picks."
            )

    def require_fit(self, layout: Layout, space: Space, step: float) -> None:
        """Refuse to go on in a way for which this state does not hold the past."""
        self.require_single()
        if not eqx.tree_equal(self.space, space):
            raise ValueError(
                f"The state is from another model, in {self.space} and not {space}; make one with "
                f"this model's stepper.init(...)."
            )
        if not math.isclose(step, self.dt, rel_tol=1e-9):
            raise ValueError(
                f"The state holds its past at steps of {self.dt:.10g}, but the step is "
                f"{step:.10g}; use that dt, over a whole number of steps."
            )
        now, averages, _ = self.carry
        kernels = tuple(sorted((name, len(averages.get(name, ()))) for name in now.memory))
        if (own := Layout(kernels, len(self.past) - 1, tuple(sorted(now.fields)))) != layout:
            raise ValueError(
                f"The state is from another model: it holds {own}, and this one needs {layout}. "
                f"Make one with this model's stepper.init(...), which takes state.coefficients."
            )

    def __repr__(self) -> str:
        if is_traced(self) or self.start.ndim:
            return (
                f"{type(self).__name__}({self.space}, {'traced' if is_traced(self) else 'a batch'})"
            )
        outcome = "ok" if self.ok else "not ok"
        return f"{type(self).__name__}({self.space}, t = {self.time:.10g}, {outcome})"
