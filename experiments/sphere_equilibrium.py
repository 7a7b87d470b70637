"""The cost of the sphere's periodic state, beside that of a spin-up to the same accuracy.

Both are process CPU times in one run, after compilation.
"""

import time

import numpy as np
from report import begin, table

import jebm

ACCURACY, LEG = 1e-6, 5


def _drift(run: jebm.SphereRun) -> float:
    """The largest change at any vertex between the last two saved steps."""
    return float(np.abs(np.diff(run.solution.coefficients[-2:], axis=0)).max())


def main() -> None:
    begin()
    model = jebm.SphereEBM(5)
    model.equilibrium()
    start = time.process_time()
    state = model.equilibrium()
    direct = time.process_time() - start
    repeats = float(np.abs(np.subtract(*state.cycle.coefficients[np.array([0, -1])])).max())
    print(f"The periodic state takes {direct:.1f} s, and repeats to {repeats:.1e} K.", flush=True)

    run, legs = model.run(LEG, save_every=100), []
    while _drift(run) > ACCURACY:
        start = time.process_time()
        run = model.run(LEG, initial=run, save_every=100)
        run.ok.block_until_ready()
        legs.append(time.process_time() - start)
    # The median leaves out the compilation, and the last leg may not have been needed.
    spin_up, years = np.median(legs) * len(legs), LEG * len(legs)
    gap = float(np.abs(run.coefficients[-1] - state.cycle.coefficients[-1]).max())
    header = ["Spin-up (years)", "Its time (s)", "Ratio", "Distance between the two (K)"]
    table(header, [[years, f"{spin_up:.1f}", f"{direct / spin_up:.2f}", f"{gap:.1e}"]])


if __name__ == "__main__":
    main()
