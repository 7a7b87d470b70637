"""Heat uptake by the deep ocean, as a memory of the surface temperature.

The deep ocean has no variable of its own: its temperature is K∗T, a weighted mean of the surface's
past. Of the uptake γ (T − K∗T), the first term is a damping and the second a source.

An `OceanMemory` is one such reservoir, with any kernel. A `LayeredOcean` has one for each range of
depths, whose capacity is known, so that its heat can be compared with measurements.
"""

import abc
import itertools
import math
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_array,
    as_scalar,
    as_static,
)
from jebm.memory.base import AbstractKernel, Numbers, check_kernel
from jebm.memory.kernels import Exponential
from jebm.numerics.matrices import Matrix, Vector
from jebm.physics.process import AbstractProcess, Prepared
from jebm.solver.coefficients import AtPoints, Coefficient, Fixed, fixed_value
from jebm.solver.equation import Schedule
from jebm.solver.state import State, sine_at
from jebm.spaces.base import Places, Space, Values

# The top and the bottom of a part of the ocean, in metres. The sea floor is at infinity.
Depths = tuple[float, float]

# The ocean's share of the globe, times the heat capacity of sea water in W yr m⁻³ K⁻¹.
_SEA_WATER = 0.71 * 0.13
# The metres of water between the mixed layer and each depth, as a mean over the ocean. They are
# rounded from the ETOPO relief, and fall short of the depth where the sea is shallower.
_DEPTHS = (100, 700, 2000, 3000, 4000, 5000, 6000)
_WATER = (0, 600, 1800, 2550, 3150, 3450, 3500)
FLOOR = _DEPTHS[-1]
# The share of the surface's heat that is in the sea. The rest is in the air, the land and the ice.
MIXED_LAYER = 0.8


def as_depths(name: str, given: Iterable[float | None]) -> tuple[float, ...]:
    """Increasing depths in metres. `None`, or 6,000 and more, is the floor and becomes infinity."""
    listed = list(given) if np.ndim(np.array(given, object)) == 1 else []
    depths = [math.inf if d in (None, math.inf) else as_static(name, d) for d in listed]
    depths = [math.inf if depth >= FLOOR else depth for depth in depths]
    if len(depths) < 2 or depths[0] < 0 or any(a >= b for a, b in itertools.pairwise(depths)):
        raise ValueError(
            f"{name} must be increasing depths in metres, with None for the sea floor, such as "
            f"(0, 700) or (2000, None), but is {given!r}."
        )
    return tuple(depths)


def as_layer(name: str, given: Iterable[float | None]) -> Depths:
    top, bottom, *others = as_depths(name, given)
    if others:
        raise ValueError(f"{name} must be a top and a bottom, but is {given!r}.")
    return top, bottom


def depths_text(depths: Depths) -> str:
    top, bottom = depths
    if bottom < math.inf:
        return f"{top:g}-{bottom:g} m"
    return f"below {top:g} m" if top else "all depths"


class Ocean(Module):
    """What a model takes as its `ocean_memory`. Each kind has a `kernel` and a `coupling` too."""

    kernel: eqx.AbstractVar[AbstractKernel]
    coupling: eqx.AbstractVar[Scalar]
    asymmetry: eqx.AbstractVar[Scalar | None]
    efficacy: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def reservoirs(self) -> dict[str, tuple[ScalarLike, AbstractKernel]]:
        """By the name of its memory, each one's share of the coupling and its kernel."""

    def coupling_at(self, x: Float[Array, " points"]) -> Float[Array, " *#points"]:
        """γ at the sines of latitude `x`."""
        if self.asymmetry is None:
            return self.coupling
        nodes, weights = np.polynomial.legendre.leggauss(24)
        mean = jnp.exp(self.asymmetry * nodes) @ weights / 2
        return self.coupling / mean * jnp.exp(self.asymmetry * x)


class OceanMemory(Ocean):
    """Heat uptake γ (T − K∗T), with the kernel normalised.

    With one exponential this is the two-layer model, whose deep ocean has the heat capacity
    coupling × timescale.

    Args:
        kernel: K, with lags in years.
        coupling: The global mean of γ, in W m⁻² K⁻¹.
        asymmetry: If given, γ is proportional to exp(asymmetry · x). The Southern Ocean
            takes up most heat, which is a negative value.
        efficacy: The surface feels the uptake multiplied by this. The excess goes to space, as
            in Geoffroy et al., "Transient climate response in a two-layer energy-balance model,
            part II", so only the net flux tells it apart from the coupling.
    """

    kernel: AbstractKernel
    coupling: Scalar
    asymmetry: Scalar | None
    efficacy: Scalar

    def __init__(
        self,
        kernel: AbstractKernel,
        coupling: ScalarLike,
        asymmetry: ScalarLike | None = None,
        efficacy: ScalarLike = 1,
    ) -> None:
        check_kernel("kernel", kernel)
        self.kernel = kernel.normalized()
        self.coupling = as_scalar("coupling", coupling)
        self.asymmetry = None if asymmetry is None else as_scalar("asymmetry", asymmetry)
        self.efficacy = as_scalar("efficacy", efficacy)

    def __check_init__(self) -> None:
        check_kernel("kernel", self.kernel)
        self.kernel.normalized()

    def ranges(self) -> dict[str, Domain]:
        return {"coupling": NON_NEGATIVE, "efficacy": POSITIVE}

    def reservoirs(self) -> dict[str, tuple[ScalarLike, AbstractKernel]]:
        return {"ocean": (1.0, self.kernel.changed(is_normalized=True))}


class LayeredOcean(Ocean):
    """Layers of known heat capacity, each of which relaxes to the surface's warming.

    Layer i has the capacity Cᵢ and takes up Cᵢ (T − Mᵢ) / τᵢ, where Mᵢ is its own temperature. So
    the `coupling` is the sum of the Cᵢ / τᵢ, and the `kernel` is a sum of exponentials. A process
    reads the Mᵢ as `s.memory["ocean_0"]` and so on, and a run has `heat_by_layer`.

    Args:
        depths: The layers' boundaries in metres, from 0. `None` is the sea floor.
        timescales: τ in years, for each layer or for all.
        efficiency: How much the water warms in the end, for each kelvin of the global mean.
        asymmetry: As in `OceanMemory`.
        efficacy: As in `OceanMemory`.
    """

    depths: tuple[float | None, ...] = eqx.field(static=True)
    timescales: Float[Array, " layers"]
    efficiency: Scalar
    asymmetry: Scalar | None
    efficacy: Scalar

    def __init__(
        self,
        depths: Iterable[float | None] = (0, 700, 2000, None),
        timescales: Numbers = 300,
        efficiency: ScalarLike = 0.8,
        asymmetry: ScalarLike | None = None,
        efficacy: ScalarLike = 1,
    ) -> None:
        edges = as_depths("depths", depths)
        if edges[0] or edges[1] <= _DEPTHS[0]:
            raise ValueError(
                f"depths must start at 0, and the first layer must reach below the mixed layer's "
                f"{_DEPTHS[0]} m, but they are {depths!r}."
            )
        self.depths = tuple(None if edge == math.inf else edge for edge in edges)
        given, layers = as_array("timescales", timescales), len(edges) - 1
        if given.shape not in ((), (layers,)):
            raise ValueError(f"timescales must be one number, or {layers} for the {layers} layers.")
        self.timescales = given if given.ndim else as_array("timescales", [given] * layers)
        self.efficiency = as_scalar("efficiency", efficiency)
        self.asymmetry = None if asymmetry is None else as_scalar("asymmetry", asymmetry)
        self.efficacy = as_scalar("efficacy", efficacy)

    def ranges(self) -> dict[str, Domain]:
        return dict.fromkeys(("timescales", "efficiency", "efficacy"), POSITIVE)

    @property
    def edges(self) -> tuple[float, ...]:
        """The `depths`, with infinity for the floor."""
        return as_depths("depths", self.depths)

    @property
    def capacities(self) -> Float[Array, " layers"]:
        """In W yr m⁻² K⁻¹ of the globe, without the mixed layer."""
        return self.efficiency * (_SEA_WATER * np.diff(np.interp(self.edges, _DEPTHS, _WATER)))

    @property  # type: ignore[misc]
    def coupling(self) -> Scalar:  # type: ignore[override]
        return jnp.sum(self.capacities / self.timescales)

    @property  # type: ignore[misc]
    def kernel(self) -> AbstractKernel:  # type: ignore[override]
        return Exponential(self.timescales, self.capacities / self.timescales).normalized()

    def reservoirs(self) -> dict[str, tuple[ScalarLike, AbstractKernel]]:
        shares = self.capacities / self.timescales / self.coupling
        return {
            f"ocean_{i}": (shares[i], Exponential(self.timescales[i])) for i in range(len(shares))
        }

    def heat(self, s: State) -> Float[Array, "layers points"]:
        """What each layer holds in W yr m⁻², up to a constant."""
        temperatures = jnp.stack([s.memory[name] for name in self.reservoirs()])
        pattern = jnp.atleast_2d(self.coupling_at(s.sine) / self.coupling)
        return self.capacities[:, None] * pattern * temperatures

    def layers_in(self, depths: Depths) -> slice:
        """Those that make up this part of the ocean."""
        if not set(depths) <= set(self.edges):
            raise ValueError(
                f"The heat is that of {depths_text(depths)}, but the layers' boundaries are "
                f"{self.depths}; give the LayeredOcean depths that include the data's."
            )
        return slice(*map(self.edges.index, depths))


class _Coupling(Fixed):
    """The efficacy times γ."""

    ocean: Ocean

    def at(self, name: str, places: Places) -> AtPoints:
        return self.ocean.efficacy * self.ocean.coupling_at(sine_at(jnp.asarray(places.x)))


def _deep_temperature(shares: dict[str, ScalarLike], memory: dict[str, Array]) -> Array:
    first, *others = (memory[name] * share for name, share in shares.items())
    return sum(others, first)


class _Release(Prepared):
    """What the ocean gives back, as one product with the remembered temperature."""

    matrix: Matrix
    shares: dict[str, ScalarLike]

    def load(self, s: State) -> Vector:
        return self.matrix @ _deep_temperature(self.shares, s.memory_coefficients)


class OceanUptake(AbstractProcess):
    """The process of an `ocean_memory`."""

    ocean: Ocean

    @property
    def shares(self) -> dict[str, ScalarLike]:
        return {name: share for name, (share, _) in self.ocean.reservoirs().items()}

    def kernels(self) -> dict[str, AbstractKernel]:
        return {name: kernel for name, (_, kernel) in self.ocean.reservoirs().items()}

    def contrast(self, s: State) -> Values:
        """T − K∗T."""
        return s.T - _deep_temperature(self.shares, s.memory)

    def uptake(self, s: State) -> Values:
        return self.ocean.coupling_at(s.sine) * self.contrast(s)

    def stored(self, s: State) -> Values | None:
        return self.ocean.heat(s).sum(axis=0) if isinstance(self.ocean, LayeredOcean) else None

    def heating(self, s: State) -> Values:
        return -self.ocean.efficacy * self.uptake(s)

    def damping(self) -> Coefficient:
        return _Coupling(self.ocean)

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, None]:
        matrix = space.matrix(fixed_value("coupling", self.damping(), space), 0.0)
        return _Release(matrix, self.shares), None
