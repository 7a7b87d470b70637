"""A fit's own functions, kept so that an unpickled result can trace them again."""

import pickle
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jebm.inference.coordinates import Coordinates
from jebm.inference.objective import Datasets, Forward
from jebm.inference.optimize import Optimum

Functions = tuple[Callable[[PyTree], PyTree], Callable[[PyTree], PyTree] | None]

_DROPPED = "Pickling drops a fit's traced functions, and {}; fit again from its `model`."


class Recipe:
    """`predict` and `penalty`, or their pickle, or `None` if they have none.

    All recipes are equal, so that they are no part of the key of a compiled program.
    """

    def __init__(self, functions: Functions | bytes | None = None) -> None:
        self._functions = functions

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe)

    def __deepcopy__(self, memo: dict[int, object]) -> "Recipe":
        return self

    def __reduce__(self) -> tuple[type["Recipe"], tuple[bytes | None]]:
        # As bytes, they let the result open where its functions are not defined.
        if isinstance(self._functions, bytes | None):
            return Recipe, (self._functions,)
        import cloudpickle  # It keeps lambdas, and a notebook's functions with what they read.

        try:
            return Recipe, (cloudpickle.dumps(self._functions),)
        except Exception:  # An object's own reduction may raise anything.
            return Recipe, (None,)

    def forward(
        self, model: PyTree, coordinates: Coordinates, datasets: Datasets, best: Optimum
    ) -> Forward:
        """The functions traced again, once they are known to compute what they did in the fit."""
        if (functions := self._functions) is None:
            raise ValueError(
                _DROPPED.format("predict or penalty reads something that has no pickle")
            )
        try:
            predict, penalty = (
                pickle.loads(functions) if isinstance(functions, bytes) else functions
            )
        except (AttributeError, ImportError) as error:
            raise ValueError(_DROPPED.format(f"they are not defined here ({error})")) from error
        forward = Forward.of(model, predict, penalty, coordinates, datasets, best.z)
        pairs = zip(*map(jax.tree.leaves, (forward.linearize(best.z), best.at)), strict=True)
        if not all(_agree(np.asarray(now), np.asarray(then)) for now, then in pairs):
            raise ValueError(_DROPPED.format("predict or penalty computes other values now"))
        return forward


def _agree(now: np.ndarray, then: np.ndarray) -> bool:
    if now.shape != then.shape:
        return False
    slack = np.finfo(then.dtype).eps ** 0.5 * np.abs(np.nan_to_num(then)).max(initial=0)
    return np.allclose(now, then, rtol=0, atol=slack, equal_nan=True)
