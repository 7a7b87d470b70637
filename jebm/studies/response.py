"""`linear_response`: how a model answers a small forcing, and its own noise, about an equilibrium.

All of it follows from the transfer function H(s), which solver/steady/linear.py gives for any
kernel. The impulse response is its inverse Laplace transform, the step response that of H / s, and
the spectrum is |H|² times that of the noise. numerics/fourier.py has the transforms.
"""

import functools
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jebm.core.display import Displayed
from jebm.core.parameters import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    as_array,
    as_static,
    in_domain,
    is_traced,
    report_ok,
    require,
)
from jebm.memory.base import Numbers
from jebm.memory.transform import Filon, Rates
from jebm.models.base import EnergyBalance
from jebm.models.budget import ZETTAJOULES, budget, ice_level, per_area
from jebm.models.equilibrium import Equilibrium
from jebm.models.ice import cover_of
from jebm.models.run import band_matrix, sine_of
from jebm.models.settled import AbstractEquilibrium
from jebm.numerics.fourier import covariance_of_means, inverse_laplace, weights_of_means
from jebm.physics.noise import Noise
from jebm.solver.state import State
from jebm.solver.steady.balance import Steady
from jebm.solver.steady.linear import LinearSystem
from jebm.spaces.legendre import Legendre
from jebm.staging.capture import compiled

OUTPUTS = {"global_mean": "K", "net_flux": "W m⁻²", "heat_content": "ZJ", "ice_edge": "°"}
# In years. It stands for the time zero, at which an inverse transform has only a limit.
_TINY = 1e-12


class Outputs(eqx.Module):
    """What is measured of a state: temperatures, and after them at most one other quantity.

    Attributes:
        weights: Those of the coefficients, in a column for each temperature.
        other: "net_flux", "ice_edge" or "".
    """

    weights: Float[Array, "size temperatures"]
    other: str = eqx.field(static=True)

    def __call__(self, model: EnergyBalance, s: State) -> Float[Array, " outputs"]:
        found = s.coefficients @ self.weights
        if self.other == "net_flux":
            heatings, uptake, *_ = budget(model, s.t, s.variables)
            return jnp.append(found, sum(heatings.values(), uptake))
        if self.other == "ice_edge":
            states = jax.tree.map(lambda a: a[None], (s.t, s.variables))
            return jnp.append(
                found, cover_of(Partial(ice_level, model), cast(Legendre, s.space), *states)[0]
            )
        return found


class LinearResponse(eqx.Module, Displayed):
    """A model's response to 1 W m⁻² of uniform forcing, and to its noise. See `linear_response`.

    Each method gives an array like its argument, with further axes for the two ice edges or for
    several latitudes.

    Attributes:
        output: The name of what responds, which for latitudes is "temperature".
        latitudes: Those latitudes, or `None`.
        ok: Whether the equilibrium was found and is stable, the noise is in range and the kernels
            are resolved. Only a trace can leave it false, and every result is then NaN.
    """

    _system: LinearSystem
    # What each input adds to each output at once, as a forcing does to the net flux.
    _direct: Float[Array, "outputs inputs"]
    # The noise of each input after the first, which is the forcing. Its pattern is left out.
    _noises: tuple[Noise, ...]
    ok: Bool[Array, ""]
    output: str = eqx.field(static=True)
    latitudes: Float[Array, "..."] | None

    def _at(self, s: Rates, direct: bool = True) -> Complex[Array, "rates outputs inputs"]:
        values = (self._system(s) + direct * self._direct[None]) * jnp.where(self.ok, 1.0, jnp.nan)
        return ZETTAJOULES * values / s[:, None, None] if self.output == "heat_content" else values

    def _on_axis(self, frequency: Float[Array, " n"]) -> Complex[Array, "n outputs inputs"]:
        is_zero = frequency == 0
        # At zero a power or a quotient has only a limit. Even a low power of this rate vanishes.
        least = np.finfo(frequency.dtype).tiny ** 0.45
        values = self._at(2j * np.pi * jnp.where(is_zero, least, frequency))
        return jnp.where(is_zero[:, None, None], values.real, values)

    def _powers(self, frequency: Float[Array, " n"]) -> Float[Array, "n noises"]:
        if not self._noises:
            raise ValueError("A spectrum needs a model with noise, such as noise=WhiteNoise(0.5).")
        return jnp.column_stack([noise.power(frequency) for noise in self._noises])

    def _evaluated(self, method: str, name: str, given: Numbers, dt: float = 1.0) -> Array:
        if self.ok.ndim:
            return eqx.filter_vmap(lambda member: member._evaluated(method, name, given, dt))(self)
        values = as_array(name, given)
        require(name, values, NON_NEGATIVE if method == "_spectrum" else FINITE)
        if not values.size:
            raise ValueError(f"{name} is empty.")
        outputs = (
            (2,) * (self.output == "ice_edge") if self.latitudes is None else self.latitudes.shape
        )
        return _call(self, method, values, dt, outputs)

    def transfer(self, frequency: Numbers) -> Complex[Array, "..."]:
        """The response to the forcing exp(2πi f t), for frequencies f in cycles a year."""
        return self._evaluated("_transfer", "frequency", frequency)

    def _transfer(self, frequency: Float[Array, " n"], _: float) -> Array:
        return self._on_axis(frequency)[..., 0]

    def spectrum(self, frequency: Numbers) -> Float[Array, "..."]:
        """The one-sided spectrum under the model's noise, whose integral is the variance.

        That of the net flux includes the radiative noises themselves.
        """
        return self._evaluated("_spectrum", "frequency", frequency)

    def _spectrum(self, frequency: Float[Array, " n"], _: float) -> Array:
        values = self._on_axis(frequency)[..., 1:]
        return 2 * ((values * values.conj()).real * self._powers(frequency)[:, None]).sum(axis=-1)

    def step(self, times: Numbers) -> Float[Array, "..."]:
        """The response so many years after the forcing is switched on.

        An oscillation that outlasts 55 of its periods is left out from then on. Calling the
        response with a constant forcing has no such limit.
        """
        return self._evaluated("_step", "times", times)

    def _step(self, times: Float[Array, " n"], _: float) -> Array:
        found = inverse_laplace(lambda s: self._at(s)[..., 0] / s[:, None], _positive(times))
        at_once = self._direct[None, :, 0] * (self.output == "net_flux") * (times == 0)[:, None]
        return jnp.where((times > 0)[:, None], found, at_once)

    def impulse(self, times: Numbers) -> Float[Array, "..."]:
        """The slope of `step`, per year. That of the net flux leaves out the impulse itself."""
        return self._evaluated("_impulse", "times", times)

    def _impulse(self, times: Float[Array, " n"], _: float) -> Array:
        direct = self.output != "net_flux"
        found = inverse_laplace(lambda s: self._at(s, direct)[..., 0], _positive(times))
        return jnp.where((times < 0)[:, None], 0.0, found)

    def __call__(self, forcing: Numbers, dt: float = 1) -> Float[Array, "steps ..."]:
        """The mean over each step of `dt` years, for a forcing that is constant in each."""
        if callable(forcing) or as_array("forcing", forcing).ndim != 1:
            raise ValueError(
                "forcing must be an array with a value for each step, such as series(years + 0.5) "
                "for a jebm.Forcing; use jax.vmap for a batch."
            )
        return self._evaluated("_convolved", "forcing", forcing, as_static("dt", dt, POSITIVE))

    def _convolved(self, forcing: Float[Array, " steps"], dt: float) -> Array:
        weights = weights_of_means(lambda s: self._at(s / dt)[..., 0], len(forcing))
        first, second = (jnp.fft.rfft(a, 2 * len(a), axis=0) for a in (weights, forcing[:, None]))
        return jnp.fft.irfft(first * second, axis=0)[: len(forcing)]

    def __repr__(self) -> str:
        return f"LinearResponse(of the {self.output.replace('_', ' ')}, ok={self.ok})"


def _positive(times: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(times > _TINY, times, _TINY)


@compiled
def _call(
    response: LinearResponse, method: str, values: Array, dt: float, outputs: tuple[int, ...]
) -> Array:
    return getattr(response, method)(values.ravel(), dt).reshape(values.shape + outputs)


def has_spectrum(response: LinearResponse) -> bool:
    return bool(response._noises)


@compiled
def covariances(
    response: LinearResponse, dt: float, lags: int
) -> Float[Array, "lags outputs outputs"]:
    """Under the noise, of each output's mean over a step with each one's so many steps before."""

    def spectra(s: Rates) -> Complex[Array, "rates outputs outputs"]:
        values, powers = response._at(s / dt)[..., 1:], response._powers(s.imag / (2 * np.pi * dt))
        return (values[:, :, None] * values[:, None].conj() * powers[:, None, None]).sum(-1) / dt

    return covariance_of_means(spectra, lags).reshape(lags, *[len(response._direct)] * 2)


@compiled
def _linearized(
    model: EnergyBalance, time: float, state: Steady, outputs: Outputs
) -> tuple[LinearSystem, Array, tuple[Noise, ...], Bool[Array, ""]]:
    still, space = model.under_constant_forcing(time), model.space
    loads, noises, is_radiative = [space.load(1.0)[None]], [], [True]
    for noise in model.noises:
        loads.append(noise.loads(space))
        noises += [noise.changed(pattern=None)] * len(loads[-1])
        is_radiative += [noise.radiative] * len(loads[-1])
    inputs, t = jnp.concatenate(loads), jnp.asarray(time, float)
    measure = functools.partial(outputs, still)
    system = LinearSystem.of(still.equation, space, t, state, inputs, measure)
    direct = jnp.zeros((len(system.outputs.present), len(inputs)))
    if outputs.other == "net_flux":
        direct = direct.at[-1].set(inputs @ per_area(space) * np.array(is_radiative))
    return system, direct, tuple(noises), system.is_stable() & in_domain(noises)


def require_linearizable(model: EnergyBalance, subject: str) -> None:
    if not isinstance(model, EnergyBalance) or model.has_longitudes:
        raise ValueError(
            f"{subject} needs a GlobalEBM or a ZonalEBM, not a {type(model).__name__}."
        )
    if model.has_seasons:
        raise ValueError(
            f"{subject} needs a steady state, but this model has seasons; give it "
            f"insolation=jebm.AnnualInsolation()."
        )


def _response(
    model: EnergyBalance,
    state: AbstractEquilibrium,
    outputs: Outputs,
    name: str,
    latitudes: Array | None,
) -> LinearResponse:
    system, direct, noises, ok = _linearized(model, state.time, state.steady, outputs)
    filons = {n: found for n, found in system.transforms.items() if isinstance(found, Filon)}
    checks = [state.ok, *(filon.require_resolved(n) for n, filon in filons.items())]
    if not is_traced(ok) and not ok:
        raise ValueError(
            "This equilibrium is not stable, so a small forcing has no small response. Choose "
            "another with about=, or parameters that damp it."
        )
    for check in filter(is_traced, checks):
        ok &= check
    report_ok(ok)
    return LinearResponse(system, direct, noises, ok, name, latitudes)


def response_in_bands(
    model: EnergyBalance,
    state: AbstractEquilibrium,
    bounds: Float[np.ndarray, "bands 2"],
    with_flux: bool,
) -> LinearResponse:
    """That of the mean temperature of each band, and then of the net flux, for `covariances`."""
    weights = as_array("weights", band_matrix(cast(Legendre, model.space), bounds))
    return _response(model, state, Outputs(weights, "net_flux" * with_flux), "bands", None)


def linear_response(
    model: EnergyBalance,
    about: Equilibrium | None = None,
    output: str | Sequence[float] | ArrayLike = "global_mean",
) -> LinearResponse:
    """The response of a global or zonal model to a small uniform forcing, and to its own noise.

    It holds every kernel, process and field, and any fractional order. Like an equilibrium, it
    leaves out a process that passes, such as a `PatternEffect`. It takes no time steps, so for a
    linear model it is exact. It is differentiable in every parameter.

    Args:
        model: A `GlobalEBM`, or a `ZonalEBM` without seasons.
        about: A stable equilibrium, by default `model.equilibrium()`. The model's own is sought
            from there, so that it follows the parameters.
        output: "global_mean", "net_flux", "heat_content", "ice_edge", or latitudes in degrees.
    """
    require_linearizable(model, "A linear response")
    if not isinstance(about, Equilibrium | None):
        raise ValueError(f"about must be like model.equilibrium(), not a {type(about).__name__}.")
    space, latitudes = model.space, None
    if isinstance(output, list | tuple) and any(isinstance(name, str) for name in output):
        raise ValueError("output is one name, or latitudes; make a response for each quantity.")
    if not isinstance(output, str):
        latitudes = as_array("output", output)
        weights = space.evaluate(jnp.eye(space.size), sine_of(latitudes).ravel(), False)
        outputs, output = Outputs(weights, ""), "temperature"
    elif output not in OUTPUTS:
        raise ValueError(
            f"output must be latitudes or one of {', '.join(OUTPUTS)}, not {output!r}."
        )
    elif output == "ice_edge" and not model.is_zonal:
        raise ValueError("A global model has no ice edge; use a jebm.ZonalEBM.")
    else:
        other = {"global_mean": "", "heat_content": "net_flux"}.get(output, output)
        outputs = Outputs(as_array("weights", np.eye(space.size, int(not other))), other)
    if about is not None:
        state = model.equilibrium(about, about.time)
    else:
        # A linear model has one equilibrium, which needs no spin-up.
        state = model.equilibrium(0.0 if model.of_anomalies and not model.processes else None)
    return _response(model, state, outputs, output, latitudes)
