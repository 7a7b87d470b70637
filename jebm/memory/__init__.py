"""Memory: the integral Ju(t) = ∫ K(s) u(t − s) ds of the past, for a kernel K of the lag s.

With u linear between steps, Ju is a weighted sum of earlier states. A kernel supplies its integrals
over the steps, the weights follow from those, and the time loop forms the sums.

- base.py: `AbstractKernel`, which is all that the solvers know of a kernel. Start here.
- kernels.py, free_form.py: the kernels with a formula, and those whose shape is free.
- moments.py: a kernel's integrals over cells of lags, and the weights made from them.
- tracker.py: Ju along a run with a uniform step, and `convolve` for a given series.
- convolution.py, blocks.py: the sums over states known beforehand, and over those of the loop.
- graded.py, caputo.py: the weights on an uneven grid, and the past of a fractional derivative.
- transform.py, laplace.py: a kernel's Laplace transform, and rational ones for stability.

To add a kernel:

1. In kernels.py, derive a class from `AbstractKernel`, with its numbers as fields and a method
   `density(lag)`. Give their `ranges`, and `whole_mass` if the integral is known. That is enough
   for every solver, since none tests a kernel's type. docs/equation.md has an example.
2. For speed or accuracy, override any of the methods that the docstring of base.py lists.
3. Export it in jebm/__init__.py, and list it in `CLASSES` in data/serialize.py so that it can be
   stored. Add it to tests/interface.txt, to docs/reference.md and to the table in docs/equation.md.

A kernel outside the package needs only the class of the first step.
"""
