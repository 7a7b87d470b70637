"""Derivatives of any output with respect to every parameter.

The output is traced as a function of the numbers at some paths, and differentiated in forward or
reverse mode, whichever takes fewer passes. A run that fails inside it makes the output NaN, so that
no derivative of a failed run passes for a result. Given the parameters' spreads, the derivatives
also share out the output's variance to first order; variance.py does so without that limit.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.arrays import full_precision
from jebm.core.display import Displayed
from jebm.core.messages import table
from jebm.core.parameters import Domain, as_count, as_function, as_static, is_traced
from jebm.core.paths import (
    element_path,
    integers_under,
    numbers_under,
    parameter,
    parameters,
    part,
    replace,
    warn_of_integers,
)
from jebm.inference.priors import Prior
from jebm.memory.base import check_kernel
from jebm.memory.free_form import Perturbed
from jebm.staging.capture import Captured, capture, compiled
from jebm.staging.derivatives import DERIVATIVES
from jebm.staging.failures import watch
from jebm.studies.units import unit_of

if TYPE_CHECKING:
    import xarray

    from jebm.inference.result import FitResult
    from jebm.studies.spreads import Spreads

ByPath = dict[str, Array]


class Sensitivity(dict[str, Array], Displayed):
    """A dict from path to derivative, shaped like the output and then like the parameter.

    Attributes:
        output: The value of the output.
        parameters: The value at each path.
        units: The unit of each parameter: "1" for a pure number, and "" if it is not known.
        std: The standard deviation of each parameter, if `ranges` were given; else `None`.
    """

    def __init__(
        self,
        derivatives: ByPath,
        output: Array,
        parameters: ByPath,
        std: ByPath | None = None,
        correlation: Float[Array, "elements elements"] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(derivatives)
        self.output, self.parameters, self.units = output, parameters, dict(units or {})
        self.std, self.correlation = std, correlation

    @property
    def effects(self) -> ByPath:
        """The change of the output for one standard deviation of each parameter."""
        if self.std is None:
            raise ValueError("This needs the parameters' spreads; pass ranges= to sensitivity.")
        return {path: d * jnp.broadcast_to(self.std[path], d.shape) for path, d in self.items()}

    @full_precision()
    def _variances(self) -> Float[Array, "*output paths"]:
        """The covariance of the output with each parameter's part in it."""
        effects = [e.reshape(*self.output.shape, -1) for e in self.effects.values()]
        flat = jnp.concatenate(effects, axis=-1)
        parts = flat * (flat if self.correlation is None else flat @ self.correlation)
        return parts @ np.repeat(np.eye(len(self)), [e.shape[-1] for e in effects], axis=0)

    @property
    def output_std(self) -> Array:
        """The standard deviation of the output, to first order."""
        return jnp.sqrt(jnp.maximum(self._variances().sum(axis=-1), 0))

    @property
    def shares(self) -> ByPath:
        """Each parameter's share of the output's variance, to first order. They add up to one.

        Correlated parameters split their joint part evenly. Where their effects cancel, a share
        may be negative or exceed one.
        """
        parts = self._variances()
        total = parts.sum(axis=-1, keepdims=True)
        shares = parts / jnp.where(total > 0, total, 1)
        return {path: shares[..., index] for index, path in enumerate(self)}

    @property
    def elasticities(self) -> dict[str, Array]:
        """The relative change of the output for a relative change of each parameter."""
        return {
            path: derivative * jnp.tensordot(1 / self.output, self.parameters[path], 0)
            for path, derivative in self.items()
        }

    def ranked(self) -> list[tuple[str, float]]:
        """Each path with its share, or else the change of the output when it grows by 1%."""
        if self.output.ndim:
            raise ValueError(f"Ranking needs one number as output, not shape {self.output.shape}.")
        if self.std is None:
            sizes = {p: float(np.sum(d * self.parameters[p]) / 100) for p, d in self.items()}
        else:
            sizes = {path: float(share) for path, share in self.shares.items()}
        return sorted(sizes.items(), key=lambda item: -np.nan_to_num(abs(item[1]), nan=np.inf))

    def _scaled_table(self, std: ByPath) -> str:
        rows = [["parameter", "unit", "value", "std", "derivative", "effect of one std", "share"]]
        columns = (self.parameters, std, self, self.effects)
        for path, share in self.ranked():
            own = ["array" if c[path].ndim else f"{c[path]:.4g}" for c in columns]
            rows.append([path, self.units[path], *own, f"{share:.1%}"])
        return f"{table(rows, (0, 1))}\nThe output is {self.output:.5g} ± {self.output_std:.3g}."

    def table(self) -> str:
        """The parameters, ranked by their share of the variance, or else by their elasticity."""
        if self.std is not None:
            return self._scaled_table(self.std)
        rows = [["parameter", "value", "derivative", "elasticity", "change for +1%"]]
        for path, change in self.ranked():
            value = self.parameters[path]
            own = ["array"] * 2 if value.ndim else [f"{value:.5g}", f"{self[path]:.4g}"]
            rows.append([path, *own, f"{100 * change / self.output:.4g}", f"{change:.4g}"])
        return table(rows)

    def __repr__(self) -> str:
        return super().__repr__() if self.output.ndim or is_traced(self) else self.table()


def _flatten(result: Sensitivity) -> tuple[PyTree, PyTree]:
    parts = (result.output, result.parameters, result.std, result.correlation)
    return (list(result.values()), *parts), (tuple(result), tuple(result.units.items()))


def _unflatten(static: PyTree, parts: PyTree) -> Sensitivity:
    (paths, units), (derivatives, output, values, std, correlation) = static, parts
    by_path = dict(zip(paths, derivatives, strict=True))
    return Sensitivity(by_path, output, values, std, correlation, dict(units))


jax.tree_util.register_pytree_node(Sensitivity, _flatten, _unflatten)


@compiled
def _differentiated(
    function: Captured[Array], values: ByPath, forward: bool
) -> tuple[ByPath, Array]:
    differentiate = jax.jacfwd if forward else jax.jacrev
    return differentiate(lambda values: (function(values),) * 2, has_aux=True)(values)


def _of_values(model: PyTree, output: Callable[[PyTree], Array]) -> Callable[[ByPath], Array]:
    """The output as a function of some parameters. It is NaN if a run fails."""

    def function(values: ByPath) -> Array:
        result, ok = watch(output)(replace(model, values))
        if not (eqx.is_inexact_array(result) or isinstance(result, float)):
            raise ValueError(
                f"output must return a real number or array, not {type(result).__name__}."
            )
        return result * jnp.where(ok, 1.0, jnp.nan)

    return function


def derivatives_of(
    model: PyTree, output: Callable[[PyTree], Array], values: ByPath
) -> tuple[ByPath, Array]:
    """The derivatives of the output in the parameters that have these values, and the output."""
    function = _of_values(model, output)
    with DERIVATIVES("reverse"):
        captured = capture(function, values)
    # Forward mode costs a pass for each parameter, and reverse mode one for each output.
    forward = captured.output_size > sum(v.size for v in values.values())
    forward &= not captured.is_reverse_only
    if forward:
        with DERIVATIVES("forward"):
            captured = capture(function, values)
    return _differentiated(captured, values, forward)


def _require_finite(result: Array) -> None:
    if not is_traced(result) and not np.isfinite(result).all():
        raise ValueError(
            "output is not finite for this model, or its run is not `ok`, or Newton's method "
            "found no equilibrium. Call output(model) to see which."
        )


def checked_derivatives(
    model: PyTree, output: Callable[[PyTree], ArrayLike], values: ByPath
) -> tuple[ByPath, Array]:
    derivatives, result = derivatives_of(model, as_function("output", output), values)
    _require_finite(result)
    return derivatives, result


def _values(model: PyTree, paths: Sequence[str] | None) -> ByPath:
    named = [paths] if isinstance(paths, str) else paths
    warn_of_integers(integers_under(model, named))
    named = list(parameters(model)) if named is None else named
    return {p: parameter(model, p)[0] for name in named for p in numbers_under(model, name)}


def element_names(arrays: Mapping[str, PyTree]) -> list[str]:
    """The path of every element of some things that have a shape."""
    return [element_path(path, i) for path, a in arrays.items() for i in np.ndindex(a.shape)]


def _are_ranges(paths: object) -> bool:
    """Whether ranges stand in the place of the paths, as they do in `global_sensitivity`."""
    if not isinstance(paths, Mapping):
        return hasattr(paths, "converged")
    return bool(paths) and all(
        isinstance(v, Prior) or (isinstance(v, tuple | list) and None not in v)
        for v in paths.values()
    )


def sensitivity(
    model: PyTree,
    output: Callable[[PyTree], ArrayLike],
    paths: Sequence[str] | None = None,
    *,
    ranges: "Spreads | FitResult | None" = None,
) -> Sensitivity:
    """The derivative of `output(model)` with respect to each parameter, as `{path: derivative}`.

    An array has a derivative for each element: "forcing.values" gives the effect of the forcing
    in each year. The result also has `elasticities`, and prints as a ranked table.

    Args:
        model: Any pytree.
        output: Maps a model to a number or an array.
        paths: The parameters, or parts that hold them. By default all, or those of `ranges`.
        ranges: How uncertain the parameters are: a dict from path to `(low, high)` or a prior, or
            the result of `fit` or `calibrate`, for its covariance. The result then has `effects`
            and `shares` of the variance, and is ranked by those.
    """
    std, correlation, function = None, None, as_function("output", output)
    if ranges is None and _are_ranges(paths):
        paths, ranges = None, cast("Spreads", paths)
    if ranges is None:
        values = _values(model, paths)
        derivatives, result = checked_derivatives(model, function, values)
    else:
        from jebm.studies.spreads import uncertainty

        if paths is not None:
            raise ValueError("ranges names the parameters, so leave paths out.")
        spreads, correlations, complete = uncertainty(model, ranges)
        values = {path: parameter(model, path)[0] for path in spreads}
        std, correlation = jax.tree.map(jnp.asarray, (spreads, correlations))
        derivatives, result = checked_derivatives(model, lambda m: function(complete(m)), values)
    units = {path: unit_of(model, path) for path in values}
    return Sensitivity({p: derivatives[p] for p in values}, result, values, std, correlation, units)


@compiled
def _twice_differentiated(function: Captured[Array], values: ByPath) -> tuple[PyTree, Array]:
    return jax.jacfwd(jax.grad(lambda v: (function(v),) * 2, has_aux=True), has_aux=True)(values)


def second_derivatives(
    model: PyTree, output: Callable[[PyTree], ArrayLike], paths: Sequence[str] | None = None
) -> "xarray.DataArray":
    """The second derivatives of the number `output(model)`, over the axes `row` and `column`.

    Both are labelled by path, as in `result.loc["A", "B"]`, with an entry for each element of an
    array. Each costs about two gradients. The arguments are those of `sensitivity`.
    """
    import xarray

    values = _values(model, paths)
    with DERIVATIVES("reverse"):
        captured = capture(_of_values(model, as_function("output", output)), values)
    if (shape := jax.eval_shape(lambda: captured(values)).shape) != ():
        raise ValueError(f"output must return one number, but has the shape {shape}.")
    blocks, result = _twice_differentiated(captured, values)
    if is_traced(result):
        raise ValueError("A labelled matrix needs concrete values; use jax.hessian under a trace.")
    _require_finite(result)
    sizes, names = {path: value.size for path, value in values.items()}, element_names(values)
    matrix = np.block(
        [[np.reshape(np.asarray(blocks[p][q]), (sizes[p], sizes[q])) for q in sizes] for p in sizes]
    )
    return xarray.DataArray(matrix, [("row", names), ("column", names)], name="second_derivative")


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
