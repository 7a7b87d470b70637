"""What heats and cools the surface.

A process is one term of the heating, and a model's equation is the sum of its processes. A part is
what a user passes to a model to choose the form of a process, such as an albedo. To add a process,
derive it from `AbstractProcess`. A built-in process or part also needs its name in `jebm.__all__`,
and in data/serialize.py so that it can be stored.

- process.py: `AbstractProcess`, and the sum of processes. Start here.
- shortwave.py: absorbed sunlight, with its parts in insolation.py, orbit.py and albedo.py.
- longwave.py, transport.py, ocean.py: emission, the transport of heat, and the ocean's uptake.
- forcing.py, series.py, noise.py: prescribed heating, dated series of it, and random heating.
- feedback.py, pattern.py: a feedback that comes late, and one that will pass.
- sea_ice.py, capacity.py: ice with a thickness, and a heat capacity that follows the ice.
- surface.py, coalbedo.py, elevation.py, currents.py: what only the sphere has, which is land and
  sea, their albedo, mountains and a q-flux.
"""
