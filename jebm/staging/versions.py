"""What differs between the versions of JAX that jebm supports.

The oldest is 0.7.2, the first with `jax.make_user_context`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

try:
    from jax.extend.core import get_opaque_trace_state, jaxprs_in_params
except ImportError:  # before JAX 0.10
    from jax.core import get_opaque_trace_state, jaxprs_in_params

try:
    enable_x64 = jax.enable_x64
except AttributeError:  # before JAX 0.8
    from jax.experimental import enable_x64  # type: ignore[attr-defined,no-redef]

# Whether JAX may be called while one of its caches compares two keys. In 0.7.2 that hangs.
CACHES_ARE_REENTRANT = jax.__version_info__ >= (0, 10, 2)

__all__ = [
    "CACHES_ARE_REENTRANT",
    "enable_x64",
    "get_opaque_trace_state",
    "jaxprs_in_params",
    "scan_layout",
    "transposable",
]


def scan_layout(scan: JaxprEqn) -> tuple[int, int]:
    """How many of a traced scan's inputs are shared by all steps, and how many are carried."""
    if "num_carry" in scan.params:  # before JAX 0.11
        return scan.params["num_consts"], scan.params["num_carry"]
    shared, carried, _ = scan.params["ft_in"].unpack()
    return len(shared), len(carried)


def transposable(linear: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """A linear function that holds a scan, in a form that JAX can transpose."""
    if jax.__version_info__ >= (0, 10):
        return linear
    # Earlier versions know a scan to be linear only if it is a derivative. This one is its own.
    return lambda x: jax.jvp(linear, (jax.tree.map(jnp.zeros_like, x),), (x,))[1]
