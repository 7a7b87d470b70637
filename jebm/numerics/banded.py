"""Positive definite banded systems with many right-hand sides."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# Row i holds the entries (i, i − width) to (i, i), with zeros left of the first column.
Bands = Float[Array, "size width+1"]
Loads = Float[Array, "size columns"]

# Past this many diagonals on each side, a dense product is faster and compiles sooner.
_WIDEST = 6


def lower_bands(
    *matrices: Float[np.ndarray, "size size"],
) -> list[Float[np.ndarray, "size width+1"]]:
    """Symmetric matrices in bands of one width."""
    rows, columns = np.nonzero(np.abs(matrices).sum(axis=0))
    width, index = max(1, int((rows - columns).max())), np.arange(len(matrices[0]))[:, None]
    return [np.pad(m, ((0, 0), (width, 0)))[index, index + np.arange(width + 1)] for m in matrices]


def times(matrix: Float[np.ndarray, "size size"], array: Array, axis: int) -> Array:
    """A matrix along one axis. A banded one is a sum of shifted copies, which is one loop."""
    rows, columns = np.nonzero(matrix)
    width, size = int(np.abs(rows - columns).max()), len(matrix)
    if width > _WIDEST:
        return jnp.moveaxis(jnp.tensordot(jnp.asarray(matrix), array, (1, axis)), 0, axis)
    along = [i == axis for i in range(array.ndim)]
    padded = jnp.pad(array, [(width * a, width * a) for a in along])
    wide, shape = np.pad(matrix, ((0, 0), (width, width))), [size if a else 1 for a in along]
    terms = [
        np.diagonal(wide, shift).reshape(shape)
        * lax.slice_in_dim(padded, shift, shift + size, axis=axis)
        for shift in range(2 * width + 1)
    ]
    return sum(terms[1:], terms[0])


def cholesky(bands: Bands) -> Bands:
    width = bands.shape[1] - 1

    def next_row(earlier: Float[Array, "width width+1"], entries: Array) -> tuple[Array, Array]:
        row: list[Array] = []
        for j in range(width):
            done = sum(row[k] * earlier[j, width - j + k] for k in range(j))
            row.append((entries[j] - done) / earlier[j, width])
        whole = jnp.stack([*row, jnp.sqrt(entries[width] - sum(entry**2 for entry in row))])
        return jnp.vstack([earlier[1:], whole]), whole

    return lax.scan(next_row, jnp.zeros((width, width + 1)).at[:, -1].set(1.0), bands)[1]


def _substituted(bands: Bands, loads: Loads, reverse: bool) -> Loads:
    def next_row(earlier: tuple[Array, ...], item: tuple[Array, Array]) -> tuple[tuple, Array]:
        entries, load = item
        row = (load - sum(entries[k] * known for k, known in enumerate(earlier))) * entries[-1]
        return (*earlier[1:], row), row

    bands = jnp.hstack([bands[:, :-1], 1 / bands[:, -1:]])
    none = (jnp.zeros_like(loads[0]),) * (bands.shape[1] - 1)
    return lax.scan(next_row, none, (bands, loads), reverse=reverse, unroll=len(none) + 1)[1]


def solve_factored(factor: Bands, loads: Loads) -> Loads:
    size, width = len(factor), factor.shape[1] - 1
    # The transpose's row i, from the entry (i, i + width) down to (i, i).
    below = np.arange(size)[:, None] + np.arange(width, -1, -1)
    transposed = jnp.pad(factor, ((0, width), (0, 0)))[below, np.arange(width + 1)[None]]
    return _substituted(transposed, _substituted(factor, loads, False), True)
