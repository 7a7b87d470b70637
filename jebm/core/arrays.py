"""Code that is written once, and runs in NumPy on plain numbers and in JAX under a trace."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jebm.core.parameters import is_traced

Tree = TypeVar("Tree")


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
def plain_pytree(cls: type[Tree]) -> type[Tree]:
    """A frozen dataclass that is a pytree, for what a loop in Python reads at each step.

    An Equinox module wraps each method that is called, which takes longer than small algebra.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if anything is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(trees) else np


def as_numpy(tree: Tree) -> Tree:
    """Its arrays as NumPy's, unless any is traced. Each operation on JAX's would be compiled."""
    leaves, structure = jax.tree.flatten(tree)
    return tree if is_traced(leaves) else jax.tree.unflatten(structure, map(np.asarray, leaves))


def choose(condition: Bool[Array, ""], first: Tree, second: Tree) -> Tree:
    xp = namespace(condition, first, second)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), first, second)


def branch(
    condition: Bool[Array, ""], first: Callable[[], Tree], second: Callable[[], Tree]
) -> Tree:
    """Like `choose`, but what is not chosen is computed only if the condition is traced."""
    if is_traced(condition):
        return choose(condition, first(), second())
    return first() if condition else second()


def loop(
    going: Callable[[Tree], Bool[Array, ""]], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """A loop in Python, where it can report progress, or `lax.while_loop` under a trace."""
    while not is_traced(state):
        if not going(state):
            return state
        state = body(state)
    return jax.lax.while_loop(going, body, state)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Products keep all the digits of float32, which a GPU rounds to three unless it is asked.

    It is also a decorator. JAX traces a derivative rule later than its function, so a rule that
    multiplies matrices needs it too. A precision that the user has set stays.
    """
    with jax.default_matmul_precision(
        jax.config.values["jax_default_matmul_precision"] or "highest"
    ):
        yield
