"""The moist equilibrium and its transport beside climlab's, which is refined until it converges."""

import time
import warnings

import jax
import numpy as np

import jebm
from experiments.report import begin, table

with warnings.catch_warnings(action="ignore"):
    import climlab

warnings.filterwarnings("ignore", "Process name")

YEARS = 12
# climlab's latitudes and its steps a year.
RESOLUTIONS = ((90, 45), (90, 360), (180, 360), (180, 1440))


def model(modes: int = 44) -> jebm.ZonalEBM:
    return jebm.ZonalEBM(D=jebm.MoistDiffusivity(), albedo=jebm.P2Albedo(0.3, 0.078), modes=modes)


def climlab_errors(bands: int, steps: int) -> tuple[float, float, float]:
    """The largest differences from jebm in K and in PW once it has settled, and its CPU time."""
    step = climlab.constants.seconds_per_year / steps
    peer = climlab.EBM(num_lat=bands, timestep=step)
    sunlight = peer.subprocess["SW"]
    peer.add_subprocess(
        "albedo", climlab.surface.P2Albedo(0.3, 0.078, state=peer.state, timestep=step)
    )
    sunlight.albedo = peer.subprocess["albedo"].albedo
    diffusion = climlab.dynamics.MeridionalMoistDiffusion(D=0.24, state=peer.state, timestep=step)
    peer.add_subprocess("diffusion", diffusion)
    begun = time.process_time()
    peer.integrate_years(YEARS, verbose=False)
    seconds, state = time.process_time() - begun, model().equilibrium(10.0)
    kelvins = np.abs(np.ravel(peer.Ts) - state.temperature(peer.lat)).max()
    petawatts = np.abs(np.ravel(diffusion.heat_transport) - state.heat_transport(peer.lat_bounds))
    return float(kelvins), float(petawatts.max()), seconds


def our_run(modes: int = 16, dt: float = 0.1) -> tuple[float, float]:
    """The error of the same years, run at a coarse resolution, and their CPU time."""
    latitudes, coarse = np.linspace(-89.5, 89.5, 180), model(modes)
    final = jax.jit(lambda m: m.run(YEARS, dt).temperature(latitudes)[-1])
    error = np.abs(final(coarse) - model().equilibrium(10.0).temperature(latitudes)).max()
    begun = time.process_time()
    for _ in range(100):
        final(coarse).block_until_ready()
    return float(error), (time.process_time() - begun) / 100


def main() -> None:
    begin()
    error, ours = our_run()
    print(f"jebm, 16 modes and 10 steps a year: {error:.1e} K in {1000 * ours:.2f} ms\n")
    rows = []
    for size in RESOLUTIONS:
        kelvins, petawatts, seconds = climlab_errors(*size)
        rows.append([*size, f"{kelvins:.3f}", f"{petawatts:.4f}", f"{seconds / ours:,.0f}"])
    table(["climlab's latitudes", "Its steps a year", "K", "PW", "Its time over jebm's"], rows)


if __name__ == "__main__":
    main()
