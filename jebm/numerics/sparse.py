"""Sparse symmetric matrices, with a direct and an iterative solver in plain JAX.

A fixed matrix is factorised by nested dissection. One that changes at every step, or whose factor
would be too large, is solved by conjugate gradients.

In nested dissection the unknowns are halved again and again by separators. Eliminating the smallest
parts first and the separators last confines the fill to small dense blocks, and all blocks of one
level of the tree are handled by one batched product. On a surface the factor grows as n log n.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jebm.numerics.matrices import Matrix, Vector, conjugate_gradients, invert

# The direct solver is used while its factor has at most this many numbers.
_MOST_STORED = 2**24

Neighbours = Int[np.ndarray, "width size"]

_LEAF = 40
# For indices that are known to be valid. Code that checks them would take time to compile.
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Level(NamedTuple):
    """The fronts of one level. Rows are filled up with the number one past the last unknown."""

    own: Int[np.ndarray, "fronts own"]
    border: Int[np.ndarray, "fronts border"]
    # Where each entry of an own row goes in its front, or past the end if it is used elsewhere.
    places: Int[np.ndarray, "width fronts own"]
    # Where each unknown of a front stands in the borders of its two children, or past the end.
    in_children: Int[np.ndarray, "2 fronts own+border"] | None


def _table(rows: list[np.ndarray], fill: int) -> Int[np.ndarray, "rows longest"]:
    table = np.full((len(rows), max(1, *map(len, rows))), fill, np.int32)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table


def _positions(lines: np.ndarray, wanted: np.ndarray, size: int) -> np.ndarray:
    """Where each wanted unknown stands in the line of the same number, or past its end."""
    found, position = np.empty_like(wanted), np.full(size + 1, lines.shape[1])
    for line, result, asked in zip(lines, found, wanted, strict=True):
        position[line[line < size]] = np.flatnonzero(line < size)
        result[...] = position[asked]
        position[line] = lines.shape[1]
    return found


def _halved(part: np.ndarray, columns: Neighbours, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """A separator across the part's longest extent, and what lies on each side of it."""
    if len(part) < 2:
        return part, part[:0], part[:0]
    centered = points[part] - points[part].mean(axis=0)
    order = part[np.argsort(centered @ np.linalg.eigh(centered.T @ centered)[1][:, -1])]
    other, near = np.split(order, [int(len(order) - len(order) ** 0.5) // 2])
    touching = np.isin(columns[:, near], other).any(axis=0)
    return near[touching], near[~touching], other


def dissect(columns: Neighbours, points: Float[np.ndarray, "size dimension"]) -> list[Level]:
    """The levels from the leaves to the root."""
    size, parts, tree = len(points), [np.arange(len(points))], []
    while parts:
        borders = [np.setdiff1d(columns[:, part], part) for part in parts]
        if max(map(len, parts)) <= _LEAF:
            owns, parts = parts, []
        else:
            halves = [_halved(part, columns, points) for part in parts]
            owns, parts = [h[0] for h in halves], [side for h in halves for side in h[1:]]
        tree.append((_table(owns, size), _table(borders, size)))

    levels: list[Level] = []
    padded = np.pad(columns, ((0, 0), (0, 1)), constant_values=size)
    for own, border in reversed(tree):
        front = np.hstack([own, border])
        places = _positions(front, padded[:, own].swapaxes(0, 1), size).swapaxes(0, 1)
        in_children = None
        if levels:
            in_children = np.stack(
                [_positions(levels[-1].border[k::2], front, size) for k in (0, 1)]
            )
        levels.append(Level(own, border, places, in_children))
    return levels


def stored_numbers(levels: list[Level]) -> int:
    return sum(level.own.size * (level.own.shape[1] + level.border.shape[1]) for level in levels)


def _rows(array: Array, index: Int[ArrayLike, "..."]) -> Array:
    return array.at[index].get(**_UNCHECKED)


def factorize(
    levels: list[Level], entries: Float[Array, "width size"]
) -> Callable[[Vector], Vector]:
    size, entries = entries.shape[1], jnp.pad(entries.T, ((0, 1), (0, 0)))
    factors, update = [], jnp.zeros(())
    for own, border, places, in_children in levels:
        (fronts, inner), whole = own.shape, own.shape[1] + border.shape[1]
        front, row = np.ogrid[:fronts, :inner]
        values = jnp.moveaxis(_rows(entries, own), 2, 0)
        # A row that only fills up a front gets a one on the diagonal.
        matrix = (
            jnp.zeros((fronts, whole, whole))
            .at[front, row, row]
            .add(1.0 * (own == size), **_UNCHECKED)
        )
        matrix = matrix.at[front[None], row[None], places].add(
            values, mode="drop", wrap_negative_indices=False
        )
        if in_children is not None:
            # An update is symmetric, so its columns are taken as rows too.
            update = jnp.pad(update, ((0, 0), (0, 1), (0, 1)))
            for k, index in enumerate(in_children):
                matrix += jax.vmap(lambda u, i: _rows(_rows(u, i).T, i))(update[k::2], index)
        pivot, coupling = matrix[:, :inner, :inner], matrix[:, :inner, inner:]
        inverse = jax.vmap(invert)(pivot)
        reach = inverse @ coupling
        update = matrix[:, inner:, inner:] - coupling.swapaxes(1, 2) @ reach
        # XLA's batched product is fastest along rows, so each sweep has its own layout.
        factors.append((jnp.concatenate([inverse, reach.swapaxes(1, 2)], axis=1), reach))

    def solve(load: Vector) -> Vector:
        vector, partial = jnp.append(load, 0.0), []
        for level, (both, _) in zip(levels, factors, strict=True):
            solved = jnp.einsum("fwo,fo->fw", both, _rows(vector, level.own))
            local, eliminated = jnp.split(solved, [level.own.shape[1]], axis=1)
            vector = vector.at[level.border].subtract(eliminated, **_UNCHECKED)
            partial.append(local)
        for level, (_, reach) in zip(levels[::-1], factors[::-1], strict=True):
            local = partial.pop() - jnp.einsum("fob,fb->fo", reach, _rows(vector, level.border))
            vector = vector.at[level.own].set(local, **_UNCHECKED)
        return vector[:size]

    # It serves the transposed system too, and with `jit` is traced only once.
    return jax.jit(solve)


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The columns of each row's entries. The first is the diagonal; unused ones repeat it."""

    columns: Int[np.ndarray, "width size"]
    points: Float[np.ndarray, "size dimension"]

    @functools.cached_property
    def levels(self) -> list[Level]:
        return dissect(self.columns, self.points)


class Sparse(Matrix):
    pattern: Pattern = eqx.field(static=True)
    entries: Float[Array, "width size"]

    def __matmul__(self, vector: Vector) -> Vector:
        pairs = zip(self.entries[1:], self.pattern.columns[1:], strict=True)
        return sum(
            (entries * vector[columns] for entries, columns in pairs), self.entries[0] * vector
        )

    def _through(self, solver: Callable[[Vector], Vector], load: Vector) -> Vector:
        """Derivatives reuse the solver, and reach the matrix only through its sparse product."""
        return lax.custom_linear_solve(
            self.__matmul__, load, lambda _, b: solver(b), symmetric=True
        )

    def solve(self, load: Vector) -> Vector:
        """Conjugate gradients with Jacobi's preconditioner. The result is NaN if they fail."""
        fixed = lax.stop_gradient(self)
        iterate = functools.partial(
            conjugate_gradients, fixed.__matmul__, lambda r: r / fixed.entries[0]
        )
        return self._through(iterate, load)

    def solver_for_few(self) -> Callable[[Vector], Vector]:
        # In float32 the iteration cannot meet its tolerance for a long step.
        return self.solve if self.entries.dtype == jnp.float64 else self.factorize()

    def factorize(self) -> Callable[[Vector], Vector]:
        levels = self.pattern.levels
        if stored_numbers(levels) > _MOST_STORED:
            return self.solve
        solver = factorize(levels, lax.stop_gradient(self.entries))
        return functools.partial(self._through, solver)
