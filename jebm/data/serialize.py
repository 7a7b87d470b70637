"""Models as plain JSON values: the names of jebm's classes with their constructors' arguments.

Nothing in a file can name other code to run. A user's own function or module is stored only as a
mark, and must be supplied again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
from jaxtyping import PyTree

from jebm.memory import gamma, kernels, spline
from jebm.models import sphere, zonal
from jebm.physics import albedo, forcing, insolation, memories, noise, physics, surface
from jebm.solver.equation import Field
from jebm.spaces.gridded import Gridded

Json: TypeAlias = "dict[str, Any] | list[Any] | tuple[Any, ...] | str | float | None"

CLASSES: dict[str, Callable[..., Any]] = {
    cls.__name__: cls
    for cls in (
        *(albedo.P2Albedo, albedo.RampAlbedo, albedo.SmoothAlbedo, albedo.StepAlbedo),
        *(forcing.CO2Forcing, forcing.Forcing, forcing.Held),
        *(insolation.AnnualInsolation, insolation.AnnualMeanInsolation),
        *(insolation.DailyInsolation, insolation.SeasonalInsolation),
        *(memories.IceMemory, memories.OceanMemory, noise.RedNoise, noise.WhiteNoise),
        *(physics.BudykoTransport, physics.ExponentialDiffusivity, physics.IceHeatCapacity),
        *(physics.StefanBoltzmann, physics.StoneDiffusivity),
        *(kernels.Delay, kernels.Exponential, kernels.Gaussian, kernels.HeavyTail),
        *(kernels.Kernel, kernels.PowerLaw, gamma.Gamma, spline.SplineKernel),
        *(surface.BySurface, surface.CoAlbedo, surface.LatitudeDiffusivity, surface.Patched),
        *(Field, Gridded, sphere.SphereEBM, zonal.ZonalEBM),
    )
}


class CustomPartError(ValueError):
    """The stored model had a part that was the user's own code."""


def encode(value: PyTree) -> Json:
    if eqx.is_array(value):
        return value.tolist()
    if isinstance(value, bool | int | float | str | tuple):
        return value
    if isinstance(value, surface.Mask):
        return {
            "type": "Gridded",
            "values": value.values.tolist(),
            "latitudes": value.latitudes,
            "longitudes": value.longitudes,
        }
    name = type(value).__name__
    if CLASSES.get(name) is not type(value):
        function = getattr(value, "function", value)
        return {"type": "custom", "name": getattr(function, "__name__", name)}
    fields = ((f.name, getattr(value, f.name)) for f in dataclasses.fields(value))
    given = {k: v for k, v in fields if v is not None and not (isinstance(v, tuple) and not v)}
    return {"type": name} | {key: encode(part) for key, part in given.items()}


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
        raise CustomPartError(str(value["name"])[:80])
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
