"""The pattern effect: a feedback that held over the historical record, and will pass.

Where the surface warms decides how much it radiates. The warming so far has been strongest where
that is most efficient, so the record shows a stronger feedback than an equilibrium will have. A fit
without this term takes the one for the other, and finds too low a climate sensitivity.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jebm.core.parameters import POSITIVE, Domain, Scalar, ScalarLike, as_scalar
from jebm.physics.process import AbstractProcess
from jebm.solver.state import State

# A run that starts before this year, and has no dated forcing, counts its years from its own start.
EARLIEST_DATE = 1000


class PatternEffect(AbstractProcess):
    """The uniform heating −strength · (global mean − reference), which fades away after `until`.

    It is no part of an equilibrium, of the ECS or of the TCR. `calibrate` and `project` also leave
    it out of an experiment that counts its years from zero.

    Args:
        strength: What it adds to the feedback, in W m⁻² K⁻¹.
        reference: The global mean of the unforced state in °C, which a `GlobalEBM` does not need.
            `calibrate` sets it.
        since: The first year in which it acts.
        until: The last year of its full strength.
        fading: The years over which it then falls, in a straight line, to zero.
    """

    strength: Scalar
    reference: Scalar | None
    since: Scalar
    until: Scalar
    fading: Scalar

    is_passing: ClassVar[bool] = True

    def __init__(
        self,
        strength: ScalarLike = 0.25,
        reference: ScalarLike | None = None,
        since: ScalarLike = 1750,
        until: ScalarLike = 2020,
        fading: ScalarLike = 40,
    ) -> None:
        self.strength = as_scalar("strength", strength)
        self.reference = None if reference is None else as_scalar("reference", reference)
        self.since, self.until = as_scalar("since", since), as_scalar("until", until)
        self.fading = as_scalar("fading", fading)

    def ranges(self) -> dict[str, Domain]:
        return {"fading": POSITIVE}

    def amend(self, processes: dict[str, AbstractProcess]) -> dict[str, AbstractProcess]:
        if self.reference is None and "shortwave" in processes:
            raise ValueError(
                "This model's temperatures are absolute, so its PatternEffect needs the unforced "
                "global mean: pass reference=model.equilibrium().global_mean."
            )
        return processes

    def heating(self, s: State) -> Array:
        left = jnp.clip(1 - (s.t - self.until) / self.fading, 0, 1)
        warming = s.mean(s.T) - (0 if self.reference is None else self.reference)
        return -self.strength * jnp.where(s.t < self.since, 0, left) * warming
