"""Pictures of runs, kernels, branches and sensitivities.

Each function draws on `ax`, or on a new figure, and returns the axes. A result's own `plot` calls
these and others.
"""

from jebm.views.pictures.climate import kernel, profile, section, world
from jebm.views.pictures.studies import bifurcation, labelled, sensitivity, sensitivity_map

__all__ = [
    "bifurcation",
    "kernel",
    "labelled",
    "profile",
    "section",
    "sensitivity",
    "sensitivity_map",
    "world",
]
