"""Solving an equation with memory. Nothing here knows of a climate model.

`solve` joins three independent choices: an `Equation`, a `Space` and a time `Method`.

- solve.py: the driver, which checks the problem, picks a method and runs it. Start here.
- equation.py, coefficients.py: the equation, and the forms that its terms may take.
- state.py: the local state `s` that a term is given.
- time_grid.py, start.py, solution.py: the times, the past before them, and the result.
- legs.py: a long run as several calls of one compiled program.
- jumps.py: the warning for derivatives that miss a jump in a user's function.
- methods/, steady/: the time methods; steady and periodic states.
"""
