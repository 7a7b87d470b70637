"""The time methods. A new one is a subclass of `Method`, which hands its step to `march`.

- base.py: `Method`, with the `Problem` that it gets and the `Trajectory` that it returns.
- march.py, linearized.py: the time loop, and its rule for derivatives.
- linear_step.py: the linear system of one step.
- two_step.py: `BDF2`, the climate models' default, and `Theta`. Start here.
- implicit_euler.py, douglas_dupont.py, richardson.py: methods that build on those.
- alikhanov.py: a fractional time derivative, and graded grids.
- adi.py: memory in the flux, on a rectangle.
- space_time.py: a spectral method, which takes no steps.
"""
