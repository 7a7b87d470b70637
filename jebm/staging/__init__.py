"""How jebm finds, compiles and reuses its programs. No other package reads a trace.

The numerical code is plain JAX, and gives the same results without anything here. This package
exists because three things about `jax.jit` do not suit a notebook:

- It recognises a function by its identity. So a retyped lambda compiles again, and a function
  that reads a changed variable silently keeps the old value. `capture` traces a user's code at
  every call, and `keys` finds the compiled program by the operations in that trace.
- Nothing can raise under it, and a user's function may return only a part of a failed run.
  `failures` collects the `ok` of every run inside such a function.
- Compiling is most of the wait for a first result. `compiler` tells XLA to be quick, `standalone`
  compiles the few programs of a fit once and calls them on all cores, and `disk` lets the next
  command skip the tracing and the compiling. These serve plain calls only.

Most code needs a single name, the decorator `capture.compiled`, which is `jit` for a function
whose arguments may hold a user's code. `derivatives` has what the time loop and the iterations need
to know of how they will be differentiated, and `versions` what differs between releases of JAX.
"""
