"""What all of jebm rests on.

- `parameters` says how numbers and functions are stored in a module, and checks their ranges.
- `paths` names the parts of any pytree, and `registry` the classes that may be stored.
- `arrays` lets one piece of code run in NumPy on plain numbers and in JAX under a trace.
- `messages` has warnings and plain text, and `display` a result's `plot` and `to_dataframe`.
"""
