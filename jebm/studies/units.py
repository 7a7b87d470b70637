"""The unit of a model's parameter, and its name in words, for tables and the axes of pictures.

A unit is looked up by the name of the field, or as "Class.field" where that name has several
meanings. A new parameter of a built-in part needs an entry in `_NAMES`.
"""

import re

from jaxtyping import PyTree

from jebm.core.paths import part, split_index
from jebm.models.base import EnergyBalance

_FLUX, _FEEDBACK, _CAPACITY = "W m⁻²", "W m⁻² K⁻¹", "W yr m⁻² K⁻¹"
_NAMES = {
    _FLUX: "S0 A q_flux forcing aerosol volcanic added coefficient std basal_flux Forcing.co2",
    _FEEDBACK: "B D D0 k0 coupling contact polar northern strength BudykoTransport.rate",
    _CAPACITY: "heat_capacity mixed_layer",
    "W m⁻¹ K⁻¹": "conductivity",
    "W yr m⁻³": "latent_heat",
    "W yr m⁻²": "SeaIceAlbedo.width",
    "K⁻¹": "ExponentialDiffusivity.rate",
    "K km⁻¹": "lapse_rate",
    "K rad⁻¹": "gradient",
    "°C": "Tf land_Tf sea_Tf PatternEffect.reference DelayedFeedback.reference",
    "K": "width",
    "yr": "timescale timescales lag center horizon Gaussian.width Gamma.scale since until fading",
    "ppm": "co2 concentration reference",
    "°": "obliquity perihelion",
    "1": (
        "albedo a0 a1 a2 ai land_ice sea_ice CoAlbedo.land CoAlbedo.ice s1 s2 eccentricity order "
        "weight efficacy asymmetry emissivity aerosol_scale volcanic_scale aerosol_asymmetry k1 k2 "
        "tilt LatitudeDiffusivity.land LatitudeDiffusivity.ice changes relative_humidity "
        "amplitude exponent shape curvature co2_scale other_scale aerosol_drift efficiency"
    ),
}
_UNITS = {name: unit for unit, names in _NAMES.items() for name in names.split()}
# These have the unit of whatever their owner stands for.
_INHERITED = {"values", "function", "base", "water", "land", "ice"}
_WORDS = {
    "S0": "solar constant",
    "A": "outgoing radiation at 0 °C",
    "B": "feedback B",
    "D": "diffusivity",
    "D.D": "diffusivity",
    "order": "fractional order",
    # On the sphere these two belong to a co-albedo.
    "albedo.a0": "constant of the albedo law",
    "albedo.a2": "P₂ term of the albedo law",
    "albedo.ai": "albedo of ice",
    "albedo.Tf": "temperature of the ice edge",
    "albedo.width": "width of the ice edge",
    "insolation.s1": "seasonal swing of sunlight",
    "insolation.s2": "polar contrast of sunlight",
    "forcing.values": "forcing",
    "forcing.aerosol": "aerosol forcing",
    "forcing.volcanic": "volcanic forcing",
    "forcing.coefficient": "CO₂ forcing coefficient",
    "forcing.aerosol_scale": "aerosol scale",
    "forcing.volcanic_scale": "volcanic scale",
    "forcing.co2": "CO₂ forcing",
    "forcing.co2_scale": "CO₂ scale",
    "forcing.other_scale": "scale of the rest",
    "forcing.aerosol_drift": "aerosol drift",
    "processes.pattern.strength": "pattern effect",
    "forcing.aerosol_asymmetry": "aerosol asymmetry",
    "ice_memory.kernel.center": "ice delay",
    "ice_memory.kernel.lag": "ice delay",
    "ice_memory.kernel.width": "spread of the ice delay",
    "processes.feedback.polar": "polar feedback",
    "processes.feedback.northern": "northern feedback",
}
_UNSPOKEN = {"processes", "kernel"}
_ASCII = str.maketrans({"²": "2", "³": "3", "°": "deg", "ᵅ": "^order"})


def words_of(path: str, unit: str) -> str:
    """A name for an axis. Only a climate model's numbers have a unit; any other keeps its path."""
    if not unit:
        return path
    array, index = split_index(path)
    parts = (part.removesuffix("_memory") for part in array.split(".") if part not in _UNSPOKEN)
    words = _WORDS.get(array) or " ".join(parts).replace("_", " ") or array
    return words[0].upper() + words[1:] + (f" {list(index)}" if index else "")


def label_of(path: str, unit: str) -> str:
    return words_of(path, unit) + ("" if unit in ("", "1") else f" ({unit})")


def in_ascii(unit: str) -> str:
    """For a terminal or a file, as "W/m2/K" for "W m⁻² K⁻¹"."""
    divided = re.sub(r" ?([^\s⁻]+)⁻¹?", r"/\1", unit).translate(_ASCII)
    return f"1{divided}" if divided.startswith("/") else divided


def unit_of(model: PyTree, path: str) -> str:
    """The unit: "1" for a pure number, and "" if unknown. A user's part may have `units()`."""
    above, _, name = split_index(path)[0].rpartition(".")
    owner = part(model, above) if above else model
    if callable(declared := getattr(owner, "units", None)):
        return declared().get(name, "")
    # An `Equation` and its kernels are in whatever units their user thinks in.
    if not (type(owner).__module__.startswith("jebm.") and isinstance(model, EnergyBalance)):
        return ""
    unit = _UNITS.get(f"{type(owner).__name__}.{name}") or _UNITS.get(name, "")
    if path == "heat_capacity" and model.order is not None:
        return unit.replace("yr", "yrᵅ")
    return unit or (unit_of(model, above) if above and name in _INHERITED else "")
