"""Models as plain JSON values: the names of jebm's classes with their constructors' arguments.

Nothing in a file can name code to import or run. A class of a user's own is stored by its fields if
it is registered. Any other, and any function, is a "custom" mark with its numbers, and must be
supplied again. The common parts of networks are marks too, which name their library and can be
rebuilt, so a reader that does not know them asks for the model as it does for any mark.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jebm.core.parameters import Function, as_array, assembled
from jebm.core.registry import registered_class, registered_name
from jebm.memory import free_form, kernels
from jebm.models import sphere, zonal
from jebm.physics import (
    albedo,
    capacity,
    coalbedo,
    feedback,
    forcing,
    insolation,
    longwave,
    noise,
    ocean,
    orbit,
    pattern,
    sea_ice,
    series,
    shortwave,
    surface,
    transport,
)
from jebm.solver.coefficients import Field
from jebm.spaces.icosphere import Gridded

Json: TypeAlias = "dict[str, Any] | list[Any] | tuple[Any, ...] | str | float | None"

CLASSES: dict[str, Callable[..., PyTree]] = {
    cls.__name__: cls
    for cls in (
        *(albedo.P2Albedo, albedo.RampAlbedo, albedo.SmoothAlbedo, albedo.StepAlbedo),
        *(series.CO2Forcing, series.Forcing, forcing.ByLatitude),
        *(insolation.AnnualInsolation, insolation.AnnualMeanInsolation),
        *(insolation.DailyInsolation, insolation.SeasonalInsolation),
        *(shortwave.IceMemory, ocean.OceanMemory, noise.RedNoise, noise.WhiteNoise),
        *(transport.BudykoTransport, transport.ExponentialDiffusivity, capacity.IceHeatCapacity),
        *(longwave.StefanBoltzmann, transport.StoneDiffusivity),
        *(kernels.Delay, kernels.Exponential, kernels.Gaussian, kernels.HeavyTail),
        *(kernels.Kernel, kernels.PowerLaw, kernels.Gamma, free_form.SplineKernel),
        *(surface.BySurface, coalbedo.CoAlbedo, surface.LatitudeDiffusivity, surface.Patched),
        *(orbit.Orbit, sea_ice.SeaIce, sea_ice.SeaIceAlbedo, transport.MoistDiffusivity),
        *(surface.MeshField, surface.Harmonics, pattern.PatternEffect),
        *(ocean.LayeredOcean, feedback.DelayedFeedback),
        *(Field, Gridded, sphere.SphereEBM, zonal.GlobalEBM, zonal.ZonalEBM),
    )
} | {"Held": forcing.ConstantForcing}
# The types and the fields that each format version brought.
_NEW_WORDS = {
    2: {
        *("MeshField", "Harmonics", "dict", "registered", "GlobalEBM", "Gamma", "MoistDiffusivity"),
        *("lapse_rate", "q_flux", "curvature", "orbit", "year_length"),
    },
    3: {
        *("PatternEffect", "co2_scale", "other_scale", "aerosol_drift"),
        *("LayeredOcean", "DelayedFeedback", "radiative", "noises"),
    },
}
_NAMES = {cls: name for name, cls in CLASSES.items()}

_LAYERS: dict[str, type[eqx.Module]] = {
    name: getattr(eqx.nn, name)
    for name in ("Identity", "Lambda", "LayerNorm", "Linear", "MLP", "PReLU", "Sequential")
}
_ACTIVATIONS: dict[str, Callable[..., PyTree]] = {
    **{name: getattr(jax.nn, name) for name in ("elu", "gelu", "leaky_relu", "relu", "selu")},
    **{name: getattr(jax.nn, name) for name in ("sigmoid", "silu", "soft_sign", "softplus")},
    **{name: getattr(jnp, name) for name in ("cos", "exp", "sin", "tanh")},
    "identity": inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default,
}


class CustomPartError(ValueError):
    """The stored model had a part that was the user's own code."""


class UnregisteredError(CustomPartError):
    """That part was stored whole, but its class is not registered here."""


def encode(value: PyTree) -> Json:
    if eqx.is_array(value):
        return value.tolist()
    if isinstance(value, tuple | list) and value and isinstance(value[0], noise.Noise):
        return {"type": "noises", "items": {str(i): encode(part) for i, part in enumerate(value)}}
    if isinstance(value, bool | int | float | str | tuple):
        return value
    if isinstance(value, dict):
        return {"type": "dict", "items": {key: encode(part) for key, part in value.items()}}
    if (name := registered_name(type(value))) is not None:
        return {"type": "registered", "name": name, "fields": _encode_fields(value)}
    if (arguments := _arguments(value)) is None:
        function = getattr(value, "function", value)
        name = getattr(function, "__name__", type(value).__name__)
        numbers = _numbers(value)
        return {"type": "custom", "name": name} | ({"numbers": numbers} if numbers else {})
    return {key: encode(part) for key, part in arguments.items()}


def _arguments(part: PyTree) -> dict[str, PyTree] | None:
    """The "type" of one of jebm's own parts, and the arguments that build it."""
    if isinstance(part, surface.Mask):
        axes = {"latitudes": part.latitudes, "longitudes": part.longitudes}
        return {"type": "Gridded", "values": part.values} | axes
    if type(part) not in _NAMES:
        return None
    fields = {f.name: getattr(part, f.name) for f in dataclasses.fields(part)}
    if fields.get("radiative"):  # That is the default, for which the older versions have no word.
        del fields["radiative"]
    if isinstance(part, ocean.LayeredOcean):  # A list in a file holds only numbers.
        fields["depths"] = tuple(min(edge, ocean.FLOOR) for edge in part.edges)
    return {"type": _NAMES[type(part)]} | {
        k: v
        for k, v in fields.items()
        if v is not None and not (isinstance(v, tuple | dict) and not v)
    }


def _numbers(part: PyTree) -> list[Json]:
    """The real and whole numbers among the leaves of any part."""
    return [
        np.asarray(leaf).tolist()
        for leaf in jax.tree.leaves(part)
        if eqx.is_array_like(leaf)
        and any(jnp.issubdtype(jnp.result_type(leaf), kind) for kind in (jnp.floating, jnp.integer))
    ]


def _encode_fields(module: eqx.Module) -> dict[str, Json]:
    return {f.name: _encode_field(getattr(module, f.name)) for f in dataclasses.fields(module)}


def _encode_field(value: PyTree) -> Json:
    """No constructor will read a registered class's fields, so each says what kind it is."""
    if eqx.is_array(value):
        return {"type": "array", "kind": value.dtype.kind, "values": value.tolist()}
    if type(value) in (tuple, list):
        return {
            "type": type(value).__name__,
            "items": {str(i): _encode_field(part) for i, part in enumerate(value)},
        }
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"type": "dict", "items": {key: _encode_field(part) for key, part in value.items()}}
    if _LAYERS.get(name := type(value).__name__) is type(value):
        return {
            "type": "custom",
            "library": "equinox",
            "name": name,
            "fields": _encode_fields(value),
        }
    for name, activation in _ACTIVATIONS.items():
        if activation is (value.function if isinstance(value, Function) else value):
            return {"type": "custom", "library": "jax", "name": name}
    return None if value is None else encode(value)


def _field_names(cls: type[eqx.Module]) -> set[str]:
    return {field.name for field in dataclasses.fields(cls)}


def _decode_registered(name: str, fields: dict[str, Json]) -> eqx.Module:
    if (cls := registered_class(name)) is None:
        raise UnregisteredError(name[:80])
    if fields.keys() != (expected := _field_names(cls)):
        raise ValueError(f"its {name} does not have the fields {', '.join(sorted(expected))}")
    return assembled(cls, {key: decode(part) for key, part in fields.items()})


def _decode_custom(mark: dict[str, Any]) -> PyTree:
    library, name = mark.get("library"), str(mark["name"])
    if library == "jax" and name in _ACTIVATIONS:
        return _ACTIVATIONS[name]
    # Another version of Equinox may have given the layer other fields.
    if library == "equinox" and name in _LAYERS:
        cls, fields = _LAYERS[name], mark["fields"]
        if fields.keys() == _field_names(cls):
            return assembled(cls, {key: decode(part) for key, part in fields.items()})
    raise CustomPartError(name[:80])


def differences(stored: Json, given: PyTree, rtol: float, path: str = "model") -> Iterator[str]:
    """The paths at which the part `given` is not the one that was stored."""
    if not isinstance(stored, dict) or stored["type"] == "array":
        if not _is_same(stored["values"] if isinstance(stored, dict) else stored, given, rtol):
            yield path
    elif stored["type"] == "custom" and "fields" not in stored:
        if not _fits_mark(stored, given, rtol):
            yield path
    else:
        then, now = _children(stored, given)
        for name in sorted(then.keys() | now.keys(), key=lambda name: (name != "type", name)):
            if name in then and name in now:
                yield from differences(then[name], now[name], rtol, f"{path}.{name}")
            else:
                yield f"{path}.{name}"


def _children(stored: dict[str, Any], given: PyTree) -> tuple[dict[str, Json], dict[str, PyTree]]:
    """The parts of a stored part, and those of the given one, by name."""
    if "fields" in stored:
        # The class need not be registered here, and a layer may be another version's.
        then = stored["fields"]
        now = {name: getattr(given, name) for name in then if hasattr(given, name)}
        return {name: then[name] for name in now} if now and "library" in stored else then, now
    if isinstance(given, series.Forcing) and stored["type"] == "Forcing" and "co2" not in stored:
        # The readers and the embedded scenarios may give more parts and years than a file has.
        given = given.without_unscaled_co2().up_to(len(stored["time"]))
    if "items" not in stored:
        return stored, _arguments(given) or {}
    if isinstance(given, list | tuple):
        return stored["items"], {str(index): part for index, part in enumerate(given)}
    return stored["items"], given if isinstance(given, dict) else {}


def _fits_mark(mark: dict[str, Any], given: PyTree, rtol: float) -> bool:
    """A user's code cannot be compared, and a mark from an earlier release has no numbers."""
    if "library" in mark:
        return _encode_field(given) == mark
    now = _numbers(given)
    then = mark.get("numbers", now)
    return len(then) == len(now) and all(
        _is_same(old, new, rtol) for old, new in zip(then, now, strict=True)
    )


def _is_same(stored: Json, given: PyTree, rtol: float) -> bool:
    if not (_is_numbers(stored) and (eqx.is_array(given) or _is_numbers(given))):
        return not eqx.is_array(given) and stored == given
    then, now = np.asarray(stored), np.asarray(given)
    return then.shape == now.shape and np.allclose(then, now, rtol, 0, equal_nan=True)


def version_needed(stored: Json) -> int:
    """The oldest format version that has words for all of an encoded model."""
    if not isinstance(stored, dict) or stored.get("type") == "custom":
        return 1
    words = {str(stored.get("type")), *stored}
    versions = [version for version, new in _NEW_WORDS.items() if words & new]
    own = 2 if isinstance(stored.get("S0"), dict) else 1
    return max([own, *versions, *map(version_needed, stored.values())])


def _is_numbers(value: Json) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numbers, value))
    return isinstance(value, int | float)


def _require_grid(grid: Gridded) -> None:
    """An index beyond an array's end is no error in JAX, so a short field would pass for whole."""
    axes = (grid.latitudes, grid.longitudes)
    if grid.values.shape != tuple(map(len, axes)) or any(list(a) != sorted(set(a)) for a in axes):
        raise ValueError("it has a field that does not match its latitudes and longitudes")


def decode(value: Json) -> PyTree:
    # NumPy would pad every entry of a list to the length of one long string in it.
    if isinstance(value, list) and not _is_numbers(value):
        raise ValueError("it has a list that holds more than numbers")
    if not isinstance(value, dict):
        return value
    if value["type"] == "custom":
        return _decode_custom(value)
    if value["type"] == "registered":
        return _decode_registered(value["name"], value["fields"])
    if value["type"] == "array":
        values = decode(value["values"])
        return as_array("an array", values) if value["kind"] == "f" else np.array(values)
    if value["type"] in ("dict", "list", "tuple", "noises"):
        items = {key: decode(part) for key, part in value["items"].items()}
        kind = {"list": list, "tuple": tuple, "noises": tuple}.get(value["type"])
        return items if kind is None else kind(items[str(i)] for i in range(len(items)))
    if value["type"] not in CLASSES:
        raise ValueError(f"it has a part of the unknown type {value['type']!r}")
    arguments = {key: decode(part) for key, part in value.items() if key != "type"}
    normalized = arguments.pop("is_normalized", False)
    built = CLASSES[value["type"]](**arguments)
    if isinstance(built, Gridded):
        _require_grid(built)
    return built.normalized() if normalized else built


def require_version(found: object, newest: int, source: object, kind: str) -> None:
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise ValueError(f"{source} is not {kind} that jebm wrote.")
    if found > newest:
        raise ValueError(f"{source} has format version {found}, and needs a newer jebm than this.")
