"""Steady and periodic states of an equation, their stability, and their branches.

- balance.py: the equations of a steady state, and Newton's method for them. Start here.
- periodic.py: a periodic state, by Newton's method for all its steps at once.
- matrix_free.py: both kinds by iteration, where the space is too large for Newton's method.
- linear.py: the equation linearised about a steady state, and solved at any frequency.
- roots.py: the growth rates of small disturbances of a steady state.
- arclength.py: following a steady state as a parameter changes, through its folds.
"""
