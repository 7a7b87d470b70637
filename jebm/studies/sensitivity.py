"""Derivatives of any output with respect to every parameter."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.jacobian import FORWARD_ONLY, expecting_derivatives
from jebm.core.parameters import Domain, as_count, as_function, as_static, is_traced
from jebm.core.paths import (
    integers_under,
    numbers_under,
    parameter,
    parameters,
    part,
    replace,
    warn_of_integers,
)
from jebm.core.text import table
from jebm.core.tracing import Captured, capture, compiled
from jebm.core.watching import watch
from jebm.memory.base import check_kernel
from jebm.memory.perturbed import Perturbed

ByPath = dict[str, Array]


class Sensitivity(dict[str, Array]):
    """A dict from path to derivative, shaped like the output and then like the parameter.

    Attributes:
        output: The value of the output.
        parameters: The value at each path.
    """

    def __init__(
        self, derivatives: dict[str, Array], output: Array, parameters: dict[str, Array]
    ) -> None:
        super().__init__(derivatives)
        self.output, self.parameters = output, parameters

    @property
    def elasticities(self) -> dict[str, Array]:
        """The relative change of the output for a relative change of each parameter."""
        return {
            path: derivative * jnp.tensordot(1 / self.output, self.parameters[path], 0)
            for path, derivative in self.items()
        }

    def ranked(self) -> list[tuple[str, float]]:
        """Each path with the change of the output when it, a whole array too, grows by 1%."""
        if self.output.ndim:
            raise ValueError(f"Ranking needs one number as output, not shape {self.output.shape}.")
        changes = {path: float(np.sum(d * self.parameters[path]) / 100) for path, d in self.items()}
        return sorted(changes.items(), key=lambda item: -np.nan_to_num(abs(item[1]), nan=np.inf))

    def table(self) -> str:
        """The parameters, ranked by the size of their elasticity."""
        rows = [["parameter", "value", "derivative", "elasticity", "change for +1%"]]
        for path, change in self.ranked():
            value = self.parameters[path]
            own = ["array"] * 2 if value.ndim else [f"{value:.5g}", f"{self[path]:.4g}"]
            rows.append([path, *own, f"{100 * change / self.output:.4g}", f"{change:.4g}"])
        return table(rows)

    def __repr__(self) -> str:
        return super().__repr__() if self.output.ndim or is_traced(self) else self.table()


def _flatten(result: Sensitivity) -> tuple[PyTree, tuple[str, ...]]:
    return (list(result.values()), result.output, result.parameters), tuple(result)


def _unflatten(paths: tuple[str, ...], parts: PyTree) -> Sensitivity:
    return Sensitivity(dict(zip(paths, parts[0], strict=True)), *parts[1:])


jax.tree_util.register_pytree_node(Sensitivity, _flatten, _unflatten)


@compiled
def _differentiated(
    function: Captured[Array], values: ByPath, forward: bool
) -> tuple[ByPath, Array]:
    differentiate = jax.jacfwd if forward else jax.jacrev
    return differentiate(lambda values: (function(values),) * 2, has_aux=True)(values)


def _derivatives(
    model: PyTree, output: Callable[[PyTree], Array], values: ByPath
) -> tuple[ByPath, Array]:
    def function(values: ByPath) -> Array:
        result, ok = watch(output)(replace(model, values))
        if not (eqx.is_inexact_array(result) or isinstance(result, float)):
            raise ValueError(
                f"output must return a real number or array, not {type(result).__name__}."
            )
        return result * jnp.where(ok, 1.0, jnp.nan)

    with expecting_derivatives():
        captured = capture(function, values)
    # Forward mode costs a pass for each parameter, and reverse mode one for each output.
    forward = captured.output_size > sum(v.size for v in values.values())
    if forward:
        with FORWARD_ONLY(True):
            captured = capture(function, values)
    return _differentiated(captured, values, forward)


def sensitivity(
    model: PyTree, output: Callable[[PyTree], ArrayLike], paths: Sequence[str] | None = None
) -> Sensitivity:
    """The derivative of `output(model)` with respect to each parameter, as `{path: derivative}`.

    An array has a derivative for each element: "forcing.values" gives the effect of the forcing
    in each year. The result also has `elasticities`, and prints as a ranked table.

    Args:
        model: Any pytree.
        output: Maps a model to a number or an array.
        paths: The parameters, or parts that hold them. By default all.
    """
    named = [paths] if isinstance(paths, str) else paths
    warn_of_integers(integers_under(model, named))
    named = list(parameters(model)) if named is None else named
    values = {p: parameter(model, p)[0] for name in named for p in numbers_under(model, name)}
    derivatives, result = _derivatives(model, as_function("output", output), values)
    if not is_traced(result) and not np.isfinite(result).all():
        raise ValueError("output is not finite for this model, or its run is not `ok`.")
    return Sensitivity({path: derivatives[path] for path in values}, result, values)


def kernel_sensitivity(
    model: PyTree,
    output: Callable[[PyTree], ArrayLike],
    path: str,
    points: int = 101,
    until: float | None = None,
) -> tuple[Float[np.ndarray, " points"], Float[Array, "*output points"]]:
    """The lags, and the derivative of `output(model)` with respect to the kernel at each lag.

    A small change δK(s) changes the output by ∫ derivative(s) δK(s) ds. A normalised kernel
    stays normalised, so mass added at one lag is taken from all in proportion.

    Args:
        model: Any pytree.
        output: Maps a model to a number or an array.
        path: The kernel, such as "ice_memory.kernel".
        points: The number of evenly spaced lags.
        until: The longest lag. By default the kernel's horizon.
    """
    kernel = part(model, path)
    check_kernel(path, kernel)
    if until is None and kernel.horizon is None:
        raise ValueError(f"{path} has no horizon, so say how far to look with until=...")
    allowed = Domain(0.0, kernel.horizon or np.inf, strict=True)
    reach = as_static("until", kernel.horizon if until is None else until, allowed)
    perturbed = Perturbed(kernel, reach, as_count("points", points, 2))
    heights = f"{path}.heights"
    derivative = sensitivity(replace(model, {path: perturbed}), output, heights)[heights]
    widths = np.convolve(np.diff(perturbed.lags), [0.5, 0.5])
    return perturbed.lags, derivative / jnp.broadcast_to(widths, derivative.shape)
