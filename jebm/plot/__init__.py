"""Pictures of runs, kernels, branches and sensitivities.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from jebm.plot.states import profile, section, world
from jebm.plot.studies import bifurcation, kernel, sensitivity, sensitivity_map

__all__ = ["bifurcation", "kernel", "profile", "section", "sensitivity", "sensitivity_map", "world"]
