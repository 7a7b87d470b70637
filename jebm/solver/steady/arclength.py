"""Pseudo-arclength continuation of the zeros of a function from n + 1 unknowns to n.

The zeros form a curve. Stepping in the parameter would fail at a fold, where the curve turns back,
so each step goes along the tangent instead. Newton's method then returns to the curve within the
plane normal to that tangent. A step is halved if the curve turns too much, and else it grows.

The steps are chosen in Python, and only Newton's method and the Jacobian are compiled.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jebm.numerics.newton import find_root
from jebm.staging.capture import compiled
from jebm.staging.derivatives import with_forward_mode

# The last unknown is the parameter, scaled to run from 0 to 1.
CurvePoint = Float[np.ndarray, " n+1"]
Constraints = Callable[[Array], Array]

_SHORTEST = 1e-6
# The cosines of the widest turn in one step, and of one that counts as going straight on.
_WIDEST_TURN = np.cos(np.radians(8))
_STRAIGHT = np.cos(np.radians(0.5))


class Node(NamedTuple):
    point: CurvePoint
    tangent: CurvePoint
    # The Jacobian with the tangent as its last row.
    bordered: Float[np.ndarray, "n+1 n+1"]
    # Whether the curve had a corner just before this node.
    after_corner: bool = False


@compiled
def _corrected(
    system: Constraints, predicted: CurvePoint, normal: CurvePoint
) -> tuple[Array, Bool[Array, ""]]:
    def bordered(point: Array) -> Array:
        return jnp.append(system(point), normal @ (point - predicted))

    return find_root(bordered, jnp.asarray(predicted), max_steps=12)[:2]


@compiled
def _jacobian(system: Constraints, point: CurvePoint) -> Array:
    return jax.jacfwd(with_forward_mode(system, point))(point)


def _node(system: Constraints, point: CurvePoint, along: CurvePoint) -> Node | None:
    jacobian = np.asarray(_jacobian(system, point))
    if not np.isfinite(jacobian).all():
        return None
    tangent = np.linalg.svd(jacobian)[2][-1]
    tangent = tangent * np.copysign(1.0, tangent @ along)
    return Node(point, tangent, np.vstack([jacobian, tangent]))


def on_plane(system: Constraints, predicted: CurvePoint, normal: CurvePoint) -> Node | None:
    """The zero in the plane through `predicted`, with its tangent on the side of `normal`."""
    point, ok = _corrected(system, predicted, normal)
    return _node(system, np.asarray(point), normal) if ok else None


def _stepped(system: Constraints, node: Node, step: float) -> Node | None:
    """The next node, unless the curve turns too sharply on the way or another branch is nearer."""
    predicted = node.point + step * node.tangent
    found = on_plane(system, predicted, node.tangent)
    if found is None or np.linalg.norm(found.point - predicted) > 0.1 * step:
        return None
    # A Jacobian that has turned over marks a jump to a neighbouring branch, or else a
    # bifurcation, through which the curve goes straight on.
    change = np.linalg.lstsq(node.bordered, found.bordered)[0]
    turned_over = np.linalg.eigvals(change).real.min() <= 0
    widest = _STRAIGHT if turned_over else _WIDEST_TURN
    return found if found.tangent @ node.tangent > widest else None


def _around_corner(system: Constraints, node: Node) -> Node | None:
    """A node beyond a corner, such as the birth of an ice cap, along its far side's tangent."""
    for reach in _SHORTEST * 4.0 ** np.arange(1, 6):
        beyond = _node(system, node.point + reach * node.tangent, node.tangent)
        if beyond is None or beyond.tangent @ node.tangent > _STRAIGHT:
            continue
        for direction in (-beyond.tangent, beyond.tangent):
            predicted = node.point + 8 * reach * direction
            found = on_plane(system, predicted, direction)
            if found is None or np.linalg.norm(found.point - predicted) > 8 * reach:
                continue
            # A node on the near side would lead back the way that the curve came.
            if found.tangent @ direction > abs(found.tangent @ node.tangent):
                return found._replace(after_corner=True)
    return None


def follow(system: Constraints, first: Node, longest: float) -> Iterator[Node]:
    """The nodes after `first`, until the parameter reaches 0 or 1, or the curve is lost."""
    node, step, across = first, longest / 8, np.eye(len(first.point))[-1]
    while True:
        room = (float(node.tangent[-1] > 0) - node.point[-1]) / (node.tangent[-1] or 1e-300)
        if abs(room) < 1e-9:
            return
        if room < step:
            found = on_plane(
                system, node.point + room * node.tangent, across * np.sign(node.tangent[-1])
            )
            if found is not None and np.linalg.norm(found.point - node.point) < 1.1 * room:
                yield found
                return
            step = room / 2
        following = _stepped(system, node, step)
        if following is None and step > _SHORTEST:
            step /= 2
            continue
        if following is None and (following := _around_corner(system, node)) is None:
            return
        node, step = following, min(longest, 1.5 * max(step, 8 * _SHORTEST))
        yield node


def lies_on(points: Float[np.ndarray, "points n+1"], point: CurvePoint) -> bool:
    """Whether `point` is on the curve that `follow` gave these points of."""
    chords, offsets = np.diff(points, axis=0, append=points[-1:]), point - points
    lengths = np.linalg.norm(chords, axis=1)
    along = np.clip(np.sum(offsets * chords, axis=1) / np.maximum(lengths**2, 1e-300), 0, 1)
    distances = np.linalg.norm(offsets - along[:, None] * chords, axis=1)
    # An arc that turns by the widest angle leaves its chord by a fiftieth of its length.
    return bool((distances < 0.05 * lengths + 1e-4).any())


def locate_fold(
    system: Constraints, point: Array, direction: Array
) -> tuple[Array, Bool[Array, ""]]:
    """The point near `point` at which the parameter turns back along `direction`."""

    def extended(unknowns: Array) -> Array:
        at, null = jnp.split(unknowns, [len(point)])
        value, slope = jax.jvp(with_forward_mode(system, at), (at,), (jnp.append(null, 0.0),))
        return jnp.concatenate([value, slope, (null @ direction[:-1] - 1)[None]])

    unknowns, ok, _ = find_root(extended, jnp.concatenate([point, direction[:-1]]))
    return unknowns[: len(point)], ok
