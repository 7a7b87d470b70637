"""Processes as a user would write them."""

import jax
import jax.numpy as jnp

import jebm


@jebm.register
class Clouds(jebm.AbstractProcess):
    strength: jax.Array

    def heating(self, s):
        return self.strength * jnp.cos(jnp.deg2rad(s.latitude)) ** 2 * (s.T - 15)


@jebm.register
class DeepLayer(jebm.AbstractProcess):
    coupling: jax.Array
    capacity: jax.Array

    def ranges(self):
        return {"coupling": (0, None), "capacity": (0, None)}

    def fields(self, s):
        return {"deep": s.T}

    def heating(self, s):
        return self.coupling * (s.fields["deep"] - s.T)

    def tendencies(self, s):
        return {"deep": -self.heating(s) / self.capacity}
