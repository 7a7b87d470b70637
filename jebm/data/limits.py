"""Limits on the sizes that a stored model names, which cost a file a few bytes and its reader much.

Each is checked before the tables or the history that it sizes are made.
"""

import math

from jebm.core.parameters import modules
from jebm.core.paths import parameters
from jebm.data.files import SizeError
from jebm.memory.base import AbstractKernel
from jebm.memory.tracker import lags_needed
from jebm.models.base import EnergyBalance
from jebm.physics.surface import Patched

# Gauss's nodes come from a square matrix of their number.
MOST_NODES = 10_000
# Numbers in one table or history: 256 MB of them.
MOST_ENTRIES = 2**25


def require_at_most(what: str, size: float, limit: int) -> None:
    if size > limit:
        raise SizeError(f"it asks for {size:.10g} {what}, over the limit of {limit}")


def require_resolution(model: EnergyBalance, most_nodes: int = MOST_NODES) -> None:
    """The sphere's mesh has a limit of its own, and modes cannot outnumber nodes."""
    nodes, size = getattr(model, "nodes", 0), model.space.size
    require_at_most("nodes", nodes, most_nodes)
    require_at_most("modes × nodes", size * nodes, MOST_ENTRIES)
    patches = sum(len(part.places) for part in modules(model) if isinstance(part, Patched))
    require_at_most("patches × vertices", patches * size, 4 * MOST_ENTRIES)


def kernels_of(model: EnergyBalance) -> dict[str, AbstractKernel]:
    return model.equation.kernels


def history_entries(model: EnergyBalance, step: float, age: float) -> int:
    """The numbers in the longest history that a run of this age needs, with its kernel's terms."""
    entries, size = 0, model.space.size
    for kernel in kernels_of(model).values():
        terms = max(math.prod(value.shape) for value in parameters(kernel).values())
        if kernel.is_recursive:
            entries = max(entries, terms * size)
        else:
            entries = max(entries, lags_needed(kernel, step, age / step) * (size + terms))
    return entries
