"""Code that is written once, and runs in NumPy on plain numbers and in JAX under a trace."""

import contextlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jebm.core.parameters import is_traced

Tree = TypeVar("Tree")


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if anything is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(trees) else np


def as_numpy(tree: Tree) -> Tree:
    """Its arrays as NumPy's, unless any is traced. Each operation on JAX's would be compiled."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def choose(condition: Bool[Array, ""], first: Tree, second: Tree) -> Tree:
    xp = namespace(condition, first, second)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), first, second)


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
