"""Dotted paths such as "albedo.ai" or "kernel.timescale[1]", which name the parts of any pytree."""

import dataclasses
import difflib
import functools
import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jebm.core.arrays import as_numpy
from jebm.core.messages import explaining_keywords, warn
from jebm.core.parameters import (
    FINITE,
    Domain,
    Module,
    as_array,
    as_domain,
    as_scalar,
    as_tree,
    is_traced,
)

Tree = TypeVar("Tree")
Index = tuple[int, ...]


def element_path(path: str, index: Index) -> str:
    return f"{path}{list(index)}" if index else path


def split_index(path: str) -> tuple[str, Index]:
    """The path of an array and the index in it, which is empty if `path` has none."""
    match = re.fullmatch(r"(.+)\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]", str(path))
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (path, ())


def _children(node: PyTree) -> tuple[dict[str, PyTree], Callable[[PyTree], PyTree]]:
    """The node's children by name, and the function that rebuilds it from new ones."""
    pairs, structure = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda n: n is not node)
    named = {jax.tree_util.keystr(key, simple=True): child for key, child in pairs if key}
    return named, functools.partial(jax.tree.unflatten, structure)


def _walk(
    node: PyTree, prefix: str = "", domain: Domain = FINITE, towards: str | None = None
) -> Iterator[tuple[str, PyTree, Domain]]:
    """Every part with its path and its domain, or only those on the way `towards` one path."""
    # Through its class, since Equinox takes longer to bind a method than this takes in all.
    ranges = type(node).ranges(node) if isinstance(node, Module) else {}
    for name, child in _children(node)[0].items():
        if towards is not None and not f"{towards}.".startswith(f"{prefix}{name}."):
            continue
        own = domain if isinstance(node, dict) else as_domain(ranges.get(name, FINITE))
        yield prefix + name, child, own
        if prefix + name != towards and child is not None and not eqx.is_array(child):
            yield from _walk(child, f"{prefix}{name}.", own, towards)


def _is_number(value: PyTree) -> bool:
    if eqx.is_array(value):
        return bool(jnp.issubdtype(value.dtype, jnp.number))
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def parameters(tree: PyTree) -> dict[str, PyTree]:
    """Every floating-point number or array in `tree`, by path."""
    return {p: v for p, v, _ in _walk(tree) if isinstance(v, float) or eqx.is_inexact_array(v)}


def _static_paths(tree: PyTree) -> set[str]:
    return {
        prefix + field.name
        for prefix, node in [("", tree), *((f"{path}.", node) for path, node, _ in _walk(tree))]
        if isinstance(node, eqx.Module)
        for field in dataclasses.fields(node)
        if field.metadata.get("static")
    }


def _element(tree: PyTree, path: str) -> tuple[str, Index]:
    """Like `split_index`, but checked against the tree, and with no negative index."""
    array, index = split_index(path)
    if not index or any(found == path for found, _, _ in _walk(tree, towards=path)):
        return path, ()
    value = part(tree, array)
    if not eqx.is_array(value):
        raise ValueError(f"{array!r} is no array; the items of a list are named like '{array}.0'.")
    pairs = list(zip(index, value.shape, strict=False))
    if len(index) != value.ndim or not all(-size <= i < size for i, size in pairs):
        raise ValueError(f"{path!r} names no element of {array!r}, whose shape is {value.shape}.")
    return array, tuple(i % size for i, size in pairs)


def _find(tree: PyTree, path: str) -> tuple[PyTree, Domain]:
    for found, value, domain in _walk(tree, towards=str(path)):
        if found == path:
            return value, domain
    array, index = _element(tree, path)
    if index:
        value, domain = _find(tree, array)
        return as_numpy(value)[index], domain
    known = [found for found, _, _ in _walk(tree)]
    if path in _static_paths(tree):
        raise ValueError(
            f"{path!r} is static: it fixes the program, so build a new object with it."
        )
    endings = [found for found in known if found.lower().endswith(f".{path}".lower())]
    by_lower = {found.lower(): found for found in known}
    close = difflib.get_close_matches(str(path).lower(), by_lower, n=1, cutoff=0.5)
    nearest = [*endings, *(by_lower[match] for match in close)]
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"it has {', '.join(parameters(tree))}."
    raise ValueError(f"The model has no {path!r}; {hint}")


def part(tree: PyTree, path: str) -> PyTree:
    return _find(tree, path)[0]


def parameter(tree: PyTree, path: str) -> tuple[jax.Array, Domain]:
    """The number or array at `path`, and the values that it may take."""
    value, domain = _find(tree, path)
    if not _is_number(value):
        inside = [*integers_under(tree, [path]), *numbers_under(tree, path)]
        inside = [found for found in inside if found != path]
        hint = f"name one of {', '.join(inside)}" if inside else f"it is {value!r}"
        raise ValueError(f"{path!r} is not a number; {hint}.")
    return as_array(path, value), domain


def numbers_under(tree: PyTree, path: str) -> list[str]:
    """The paths of all parameters in the part at `path`, or `path` itself if that has none."""
    inside = [found for found in parameters(tree) if found.startswith(f"{path}.")]
    return inside or [element_path(*_element(tree, path))]


def paths_mask(model: Tree, paths: str | Sequence[str]) -> Tree:
    """A tree like `model` that is true at the real numbers under these paths, and else false.

    It is a filter for `equinox.partition`, and a mask for optax, in a training loop of your own.
    """
    chosen: set[str] = set()
    for path in [paths] if isinstance(paths, str) else paths:
        if _element(model, path)[1]:
            raise ValueError(f"A mask takes whole arrays, so name {split_index(path)[0]!r}.")
        if not (found := parameters({path: part(model, path)})):
            raise ValueError(f"{path!r} holds no real number; write an integer as 4.0 for 4.")
        chosen |= found.keys()
    return jax.tree.map_with_path(
        lambda keys, _: jax.tree_util.keystr(keys, simple=True, separator=".") in chosen, model
    )


def integers_under(tree: PyTree, paths: Sequence[str] | None) -> tuple[str, ...]:
    """The integers inside the parts at `paths`, or in the whole tree, that are not named.

    Nothing tells a count from a real number that was written without its point, so they are no
    parameters until they are named.
    """
    named = {split_index(path)[0] for path in paths or ()} | parameters(tree).keys()
    parts = ("",) if paths is None else tuple(f"{path}." for path in paths)
    return tuple(
        path
        for path, value, _ in _walk(tree)
        if _is_number(value) and path.startswith(parts) and path not in named
    )


def left_out_note(integers: Sequence[str]) -> str:
    return (
        f"Integers are left out, since they may be counts: {', '.join(integers)}. "
        f"To include one, write it as a real number (4.0 for 4) or name its path."
    )


def warn_of_integers(integers: Sequence[str]) -> None:
    if integers:
        warn(left_out_note(integers))


def _converted(path: str, old: PyTree, new: PyTree) -> PyTree:
    if hasattr(new, "to_numpy") and np.ndim(old if _is_number(old) else 0) == 0:
        raise ValueError(f"Pass a {type(new).__name__} for {path} to the model's constructor.")
    if not (_is_number(new) or (_is_number(old) and isinstance(new, list | tuple | str))):
        return as_tree(path, new)
    if not _is_number(old) or np.ndim(old) == 0:
        return as_scalar(path, new)
    array = as_array(path, new)
    if array.shape not in ((), old.shape):
        raise ValueError(f"{path} has shape {old.shape}, but the new value has {array.shape}.")
    return jnp.broadcast_to(array, old.shape)


def _rebuilt(node: PyTree, changes: Mapping[str, PyTree]) -> PyTree:
    children, rebuild = _children(node)
    changed = {}
    for name, child in children.items():
        below = {
            p.removeprefix(f"{name}."): v for p, v in changes.items() if p.startswith(f"{name}.")
        }
        if name in changes or below:
            child = changes.get(name, child)
            changed[name] = _rebuilt(child, below) if below else child
    if isinstance(node, Module):
        return node.changed(**changed)
    return rebuild({**children, **changed}.values())


def _whole_arrays(tree: PyTree, changes: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Checked changes, with those of single elements put into their arrays."""
    places = {path: _element(tree, path) for path in changes}
    whole: dict[str, PyTree] = {}
    elements: dict[str, dict[Index, jax.Array]] = {}
    for path, (array, index) in places.items():
        value = _converted(path, part(tree, path), changes[path])
        if index:
            elements.setdefault(array, {})[index] = as_scalar(path, value)
        else:
            whole[array] = value
    for array, new in elements.items():
        old = as_array(array, whole.get(array, part(tree, array)))
        where, values = tuple(np.transpose([*new])), [*new.values()]
        if is_traced((old, values)):
            whole[array] = old.at[where].set(jnp.stack(values))
        else:  # JAX would compile eight programs for that line
            copy = np.array(old)
            copy[where] = values
            whole[array] = as_array(array, copy)
    return whole


@explaining_keywords('give the changes as a dict, as in replace(model, {{"{name}": value}}).')
def replace(model: Tree, changes: Mapping[str, PyTree]) -> Tree:
    """A copy of any pytree with the numbers or parts at the given paths changed.

    `replace(model, {"albedo.ai": 0.6})`. The values may be traced. Concrete ones are checked as
    the constructors check them.
    """
    if not isinstance(changes, Mapping):
        raise ValueError(f"changes must be a dict from path to value, but is {changes!r}.")
    # Parts first, so that a path may lead into a part that the same call puts in.
    for depth in sorted({str(path).count(".") for path in changes}):
        level = {p: v for p, v in changes.items() if str(p).count(".") == depth}
        model = _rebuilt(model, _whole_arrays(model, level))
    return model
