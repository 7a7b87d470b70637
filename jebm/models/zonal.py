"""The zonal energy balance model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jebm.core.parameters import ScalarLike, as_function, as_scalar, default
from jebm.linalg.matrices import Vector
from jebm.models.equilibrium import Equilibrium, find_equilibrium
from jebm.models.model import EnergyBalance, unless_replaced
from jebm.models.run import Run
from jebm.physics.absorption import albedo_at
from jebm.physics.albedo import StepAlbedo
from jebm.physics.insolation import AnnualInsolation, p2
from jebm.physics.memories import IceMemory, OceanMemory
from jebm.physics.noise import Noise
from jebm.solver.equation import State, as_coefficient, at_points
from jebm.solver.solution import Solution
from jebm.spaces.base import Values
from jebm.spaces.legendre import Legendre
from jebm.spaces.panels import negative_share, panels


class ZonalEBM(EnergyBalance):
    """C ∂ₜT = div(D grad T) + (S0/4) S(x,t) (1 − albedo) − (A + B T) + F − γ (T − K∗T).

    The defaults are those of climlab's `EBM`, which starts from 12 − 40 P₂(x). Units are °C,
    years and W m⁻², and x is the sine of latitude. Any function may be an Equinox module, whose
    numbers can then be fitted.

    Args:
        S0: The solar constant.
        A: The outgoing radiation at 0 °C: a number or a `Field`.
        B: Its slope, in W m⁻² K⁻¹: a number or a `Field`.
        D: The diffusivity, in W m⁻² K⁻¹: a number, a `Field` or a function of the `State`.
        heat_capacity: C, in W yr m⁻² K⁻¹, in the forms of `D`. 1.325 is ten metres of water.
        insolation: A function `S(x, t)` whose mean is one. By default `AnnualInsolation()`.
        albedo: A number or a function of `(x, T)`. By default `StepAlbedo()`.
        forcing: A number, a series such as `Forcing`, or a function of `t` or of `(x, t)`.
        ice_memory: Lets the albedo see past temperatures.
        ocean_memory: Heat uptake by the deep ocean.
        radiation: A function of `(x, T)` that takes the place of A + B T.
        transport: A heating, as a function of the `State`, that takes the place of diffusion.
        noise: Random forcing: `WhiteNoise` or `RedNoise`.
        order: The order of the time derivative, if it is fractional.
        modes: The number of Legendre modes over both hemispheres. One is a global model. The
            default is the fewest that give the step albedo's branch and its slopes to 1%.
        nodes: The number of quadrature points, as in `Legendre`.
    """

    modes: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        S0: ScalarLike = 1365.2,
        A: Any = default(210),
        B: Any = default(2),
        D: Any = default(0.555),
        heat_capacity: Any = 1.325,
        insolation: Any = None,
        albedo: Any = None,
        forcing: Any = 0,
        ice_memory: IceMemory | None = None,
        ocean_memory: OceanMemory | None = None,
        radiation: Any = None,
        transport: Any = None,
        noise: Noise | None = None,
        order: ScalarLike | None = None,
        modes: int = 44,
        nodes: int | None = None,
    ) -> None:
        self.S0 = as_scalar("S0", S0)
        self.A = unless_replaced("A", A, 210, radiation)
        self.B = unless_replaced("B", B, 2, radiation)
        self.D = unless_replaced("D", D, 0.555, transport)
        self.heat_capacity = as_coefficient("heat_capacity", heat_capacity)
        insolation = AnnualInsolation() if insolation is None else insolation
        self.insolation = as_function("insolation", insolation)
        self.albedo = as_coefficient("albedo", StepAlbedo() if albedo is None else albedo)
        self.set_optional_parts(
            forcing, ice_memory, ocean_memory, radiation, transport, noise, order
        )
        space = Legendre(modes, nodes=nodes)
        self.modes, self.nodes = space.modes, space.nodes

    @property
    def space(self) -> Legendre:
        return Legendre(self.modes, nodes=self.nodes)

    def sine(self, x: Array) -> Values:
        return x

    def default_initial(self, x: Array) -> Values:
        return 12 - 40 * p2(x)

    def result(self, solution: Solution) -> Run:
        return Run(self, solution)

    def _sunlit_sines(self, space: Legendre) -> Values:
        return jnp.asarray(
            panels(space).x.ravel() if isinstance(self.albedo, StepAlbedo) else space.x
        )

    def _absorbed(self, space: Legendre, s: State, sunlight: Values) -> Vector:
        albedo, seen = self.albedo, self.ice_temperature(s.coefficients, s.memory_coefficients)
        if isinstance(albedo, StepAlbedo):
            rule = panels(space)
            ice = negative_share(rule.cubics(seen - space.load(albedo.Tf)))
            return rule.load(sunlight * (1 - albedo.blend(rule.x, ice)).ravel())
        if callable(albedo):
            albedo = albedo_at(albedo, s.x, space, seen)
        return space.load(at_points("insolation", sunlight, space) * (1 - albedo))

    def equilibrium(
        self, guess: Any = None, time: float | None = None, dt: float = 0.01
    ) -> Equilibrium:
        """The steady state or, under seasons, the state that repeats every year.

        It is differentiable in every parameter, and `run(initial=...)` accepts it.

        Args:
            guess: Where Newton's method starts: a number, a function of x, a run or an
                equilibrium. It may then find an unstable state. By default the result is the
                state that a run from the default start settles in.
            time: The forcing is held at its value at this time, by default its first.
            dt: The step of the periodic state, which a run with this step repeats exactly.
        """
        return find_equilibrium(self, guess, time, dt, settle=guess is None)
