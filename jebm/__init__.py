"""Differentiable energy balance climate models with memory, in JAX.

The names in `__all__` are the public interface. The modules behind them are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jebm.core.parameters import AbstractPart
from jebm.core.paths import paths_mask, replace
from jebm.core.registry import register
from jebm.inference.errors import AR1Errors, WhiteErrors
from jebm.inference.priors import (
    LogNormal,
    MultivariateLogNormal,
    MultivariateNormal,
    Normal,
    Uniform,
)
from jebm.memory.base import AbstractKernel
from jebm.memory.free_form import SplineKernel
from jebm.memory.kernels import Delay, Exponential, Gamma, Gaussian, HeavyTail, Kernel, PowerLaw
from jebm.memory.tracker import convolve
from jebm.models.equilibrium import Equilibrium
from jebm.models.responses import climate_sensitivity, transient_response
from jebm.models.run import Run
from jebm.models.sphere import SphereEBM
from jebm.models.sphere_results import SphereEquilibrium, SphereRun
from jebm.models.zonal import GlobalEBM, ZonalEBM
from jebm.physics.albedo import P2Albedo, RampAlbedo, SmoothAlbedo, StepAlbedo
from jebm.physics.capacity import IceHeatCapacity
from jebm.physics.coalbedo import CoAlbedo
from jebm.physics.feedback import DelayedFeedback
from jebm.physics.insolation import (
    AnnualInsolation,
    AnnualMeanInsolation,
    DailyInsolation,
    SeasonalInsolation,
)
from jebm.physics.longwave import StefanBoltzmann
from jebm.physics.noise import RedNoise, WhiteNoise
from jebm.physics.ocean import LayeredOcean, OceanMemory
from jebm.physics.orbit import Orbit
from jebm.physics.pattern import PatternEffect
from jebm.physics.process import AbstractProcess
from jebm.physics.sea_ice import SeaIce, SeaIceAlbedo
from jebm.physics.series import CO2Forcing, Forcing
from jebm.physics.shortwave import IceMemory
from jebm.physics.surface import BySurface, Harmonics, LatitudeDiffusivity, MeshField, Patched
from jebm.physics.transport import (
    BudykoTransport,
    ExponentialDiffusivity,
    MoistDiffusivity,
    StoneDiffusivity,
)
from jebm.solver.coefficients import Field
from jebm.solver.equation import Equation, History
from jebm.solver.methods.adi import ADIBDF2, ADICrankNicolson
from jebm.solver.methods.alikhanov import Alikhanov
from jebm.solver.methods.douglas_dupont import DouglasDupont
from jebm.solver.methods.implicit_euler import ImplicitEuler
from jebm.solver.methods.richardson import Richardson
from jebm.solver.methods.space_time import SpaceTime
from jebm.solver.methods.two_step import BDF2, Theta
from jebm.solver.solution import Solution
from jebm.solver.solve import solve
from jebm.solver.state import State
from jebm.solver.stepper import stepper
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.elements import Triangulation
from jebm.spaces.fourier_like import FourierLike
from jebm.spaces.icosphere import Icosphere
from jebm.spaces.legendre import Legendre
from jebm.spaces.splines import Splines
from jebm.studies.continuation import continuation
from jebm.studies.ensembles import ensemble
from jebm.studies.response import linear_response
from jebm.studies.sensitivity import kernel_sensitivity, second_derivatives, sensitivity

if TYPE_CHECKING:
    from jebm import plot
    from jebm.calibration.calibrate import Calibration, calibrate
    from jebm.calibration.comparison import compare_kernels
    from jebm.calibration.emulate import emulate
    from jebm.calibration.experiment import Experiment
    from jebm.calibration.fair import to_fair
    from jebm.calibration.observations import HeatGain
    from jebm.calibration.project import project
    from jebm.calibration.record import RecordFit, fit_record
    from jebm.calibration.uncertainty import learn_prior, with_uncertainty
    from jebm.data.embedded import embedded_forcing, embedded_temperature
    from jebm.data.netcdf.fields import read_field
    from jebm.data.reports import load_fit_result
    from jebm.data.runs import load_run, save_run
    from jebm.data.tables.flux import read_flux
    from jebm.data.tables.forcing import read_forcing
    from jebm.data.tables.heat import read_heat_content
    from jebm.data.tables.ice import read_ice_edge
    from jebm.data.tables.orbit import read_orbit
    from jebm.data.tables.temperature import read_temperature
    from jebm.inference.fit import fit
    from jebm.inference.result import FitResult
    from jebm.studies.maps import sensitivity_map
    from jebm.studies.variance import global_sensitivity

# These need optimisers, pandas, xarray or matplotlib, so they are imported on first use.
_LAZY = {
    "Calibration": "calibration.calibrate",
    "Experiment": "calibration.experiment",
    "FitResult": "inference.result",
    "HeatGain": "calibration.observations",
    "RecordFit": "calibration.record",
    "calibrate": "calibration.calibrate",
    "compare_kernels": "calibration.comparison",
    "embedded_forcing": "data.embedded",
    "embedded_temperature": "data.embedded",
    "fit": "inference.fit",
    "fit_record": "calibration.record",
    "global_sensitivity": "studies.variance",
    "learn_prior": "calibration.uncertainty",
    "load_fit_result": "data.reports",
    "load_run": "data.runs",
    "emulate": "calibration.emulate",
    "project": "calibration.project",
    "read_field": "data.netcdf.fields",
    "read_flux": "data.tables.flux",
    "read_forcing": "data.tables.forcing",
    "read_heat_content": "data.tables.heat",
    "read_ice_edge": "data.tables.ice",
    "read_orbit": "data.tables.orbit",
    "read_temperature": "data.tables.temperature",
    "save_run": "data.runs",
    "sensitivity_map": "studies.maps",
    "to_fair": "calibration.fair",
    "with_uncertainty": "calibration.uncertainty",
}

__version__ = "0.1.0"

__all__ = [
    "ADIBDF2",
    "BDF2",
    "ADICrankNicolson",
    "AR1Errors",
    "AbstractKernel",
    "AbstractPart",
    "AbstractProcess",
    "Alikhanov",
    "AnnualInsolation",
    "AnnualMeanInsolation",
    "BudykoTransport",
    "BySurface",
    "CO2Forcing",
    "Calibration",
    "CoAlbedo",
    "DailyInsolation",
    "Delay",
    "DelayedFeedback",
    "DouglasDupont",
    "Equation",
    "Equilibrium",
    "Experiment",
    "Exponential",
    "ExponentialDiffusivity",
    "Field",
    "FitResult",
    "Forcing",
    "FourierLike",
    "Gamma",
    "Gaussian",
    "GlobalEBM",
    "Harmonics",
    "HeatGain",
    "HeavyTail",
    "History",
    "IceHeatCapacity",
    "IceMemory",
    "Icosphere",
    "ImplicitEuler",
    "Kernel",
    "LatitudeDiffusivity",
    "LayeredOcean",
    "Legendre",
    "LogNormal",
    "MeshField",
    "MoistDiffusivity",
    "MultivariateLogNormal",
    "MultivariateNormal",
    "Normal",
    "OceanMemory",
    "Orbit",
    "P2Albedo",
    "Patched",
    "PatternEffect",
    "PowerLaw",
    "RampAlbedo",
    "RecordFit",
    "RedNoise",
    "Richardson",
    "Run",
    "SeaIce",
    "SeaIceAlbedo",
    "SeasonalInsolation",
    "SmoothAlbedo",
    "Solution",
    "SpaceTime",
    "SphereEBM",
    "SphereEquilibrium",
    "SphereRun",
    "SplineKernel",
    "Splines",
    "State",
    "StefanBoltzmann",
    "StepAlbedo",
    "StoneDiffusivity",
    "Theta",
    "TimeGrid",
    "Triangulation",
    "Uniform",
    "WhiteErrors",
    "WhiteNoise",
    "ZonalEBM",
    "calibrate",
    "climate_sensitivity",
    "compare_kernels",
    "continuation",
    "convolve",
    "embedded_forcing",
    "embedded_temperature",
    "emulate",
    "ensemble",
    "fit",
    "fit_record",
    "global_sensitivity",
    "kernel_sensitivity",
    "learn_prior",
    "linear_response",
    "load_fit_result",
    "load_run",
    "paths_mask",
    "plot",
    "project",
    "read_field",
    "read_flux",
    "read_forcing",
    "read_heat_content",
    "read_ice_edge",
    "read_orbit",
    "read_temperature",
    "register",
    "replace",
    "save_run",
    "second_derivatives",
    "sensitivity",
    "sensitivity_map",
    "solve",
    "stepper",
    "to_fair",
    "transient_response",
    "with_uncertainty",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("jebm.plot")
    if name not in _LAZY:
        raise AttributeError(f"module 'jebm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jebm.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
