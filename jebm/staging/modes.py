"""Forward-mode Jacobians that will never be transposed."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

# The time loop's own derivative rule stores every step, because reverse mode needs that. Where
# this is set, the loop is differentiated as it is written, which is faster and stores nothing.
# It is part of the key of JAX's caches, so that neither kind of program stands in for the other.
FORWARD_ONLY = jax.make_user_context(False)
_EXPECTED = contextvars.ContextVar("derivatives are expected", default=False)


@contextlib.contextmanager
def expecting_derivatives() -> Iterator[None]:
    """Says that what is traced here will be differentiated later, when no Python runs any more."""
    token = _EXPECTED.set(True)
    try:
        yield
    finally:
        _EXPECTED.reset(token)


def derivatives_are_expected() -> bool:
    return _EXPECTED.get()
