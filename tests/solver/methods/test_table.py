"""Every cell of the manual's tables of methods, spaces and terms is either solved or refused."""

import itertools
import math
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jebm
from jebm.solver.methods.base import Method
from jebm.spaces.base import Space

PAGE = (Path(__file__).parents[3] / "docs/equation.md").read_text(encoding="utf-8")
SPACES = {
    "Legendre": jebm.Legendre(3),
    "Icosphere": jebm.Icosphere(0),
    "Triangulation": jebm.Triangulation.unit_square(4),
    "Splines": jebm.Splines(2),
    "Collocation": jebm.Splines(2, collocation=True),
    "FourierLike": jebm.FourierLike(4),
}
VARYING, NONLINEAR = "Varying c, B, D", "Source of u"
ORDER = 0.6


def table(corner):
    """For each method, the columns that say yes; and all the columns."""
    lines = re.search(rf"(?m)^\| {corner} \|.*\n(\|.*\n)+", PAGE)[0].replace("`", "").splitlines()
    (_, *columns), _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {
        name: {column for column, cell in zip(columns, cells, strict=True) if cell == "Yes"}
        for names, *cells in rows
        for name in names.split(", ")
    }, columns


(SPACES_OF, _), (TERMS_OF, TERMS) = table("Spaces"), table("Terms")


def build(name):
    return getattr(jebm, name)(*{"SpaceTime": [12], "DouglasDupont": [0.11]}.get(name, []))


def shape(space):
    """A function that vanishes on the space's boundary, and is of order one inside."""
    if isinstance(space, jebm.Triangulation | jebm.Splines):
        return lambda x: 16 * (x * (1 - x)).prod(axis=0)
    return lambda x: 1 - jnp.atleast_2d(x)[-1] ** 2


def manufactured(space, terms, fixed=""):
    """The arguments of `solve` with these terms, such that u = (1 + t²) u₀ in the space.

    Varying coefficients are functions of the state, or fields if their letter is in `fixed`.
    """
    bump = shape(space)
    order = ORDER if "order" in terms else 1.0

    def coefficient(base, letter):
        def at(x, u):
            if VARYING not in terms:
                return base
            return base * (1 + 0.3 * (bump(x) if letter in fixed else u**2))

        if VARYING not in terms:
            return base, at
        if letter in fixed:
            return jebm.Field(lambda x: at(x, None)), at
        return lambda s: at(s.x, own(s.u)), at

    def own(fields):
        return fields["a"] if "System" in terms else fields

    def reaction(u, memory):
        return (NONLINEAR in terms) * jnp.sin(u) - ("memory" in terms) * memory

    (c, c_at), (b, b_at), (d, d_at) = map(coefficient, (1.3, 0.5, 0.05), "cBD")

    class Source:
        def load(self, space, s):
            # `SpaceTime` starts in a coarser space, so this is not always the outer one.
            t, x, u0 = s.t, s.x, space.initial_coefficients(bump)
            u0 = space.project(bump(x)) if u0 is None else u0
            # ∫₀ᵗ e^(−lag) (t − lag)² dlag, and the derivative of t².
            remembered = t**2 - 2 * t + 2 - 2 * jnp.exp(-t)
            rate = 2 * t ** (2 - order) / math.gamma(3 - order)
            u = (1 + t**2) * space.values(u0)
            flux = 0.1 * ("flux_memory" in terms) * (1 - jnp.exp(-t) + remembered)
            mass = c_at(x, u) * rate + b_at(x, u) * (1 + t**2)
            load = space.apply(mass, d_at(x, u) * (1 + t**2) + flux, u0)
            load -= space.load(reaction(u, (1 + remembered) * space.values(u0)))
            if terms & {NONLINEAR, "memory"}:
                seen = s.u["b"] if "System" in terms else s.u
                load += space.load(reaction(seen, own(s.memory) if "memory" in terms else 0.0))
            return load

    equation = jebm.Equation(
        d,
        b,
        dict.fromkeys("ab", Source()) if "System" in terms else Source(),
        c,
        memory=jebm.Exponential(1) if "memory" in terms else None,
        flux_memory=jebm.Exponential(1, 0.1) if "flux_memory" in terms else None,
        order=ORDER if "order" in terms else None,
    )
    initial = dict.fromkeys("ab", bump) if "System" in terms else bump
    return equation, space, initial, jebm.TimeGrid(1, 200, grading=1 + ("Grading" in terms))


def test_the_tables_name_every_method_and_space():
    classes = [c for name in jebm.__all__ if isinstance(c := getattr(jebm, name), type)]
    methods = {c.__name__ for c in classes if issubclass(c, Method)}
    assert SPACES_OF.keys() == TERMS_OF.keys() == methods
    assert {type(space) for space in SPACES.values()} == {
        c for c in classes if issubclass(c, Space)
    }


@pytest.mark.parametrize("name", SPACES_OF)
def test_each_no_is_refused_with_a_remedy(name):
    home = SPACES[min(SPACES_OF[name] & {"Legendre", "Splines"})]
    cells = [(space, set()) for label, space in SPACES.items() if label not in SPACES_OF[name]]
    cells += [(home, {term}) for term in TERMS if term not in TERMS_OF[name]]
    for space, terms in cells:
        with pytest.raises(ValueError, match=f"{name} cannot handle .+; (use jebm|no method)"):
            jebm.solve(*manufactured(space, terms), build(name))


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize(
    ("name", "space", "fixed"),
    [
        (name, *rest)
        for name in SPACES_OF
        for rest in itertools.product(
            sorted(SPACES_OF[name]), ["cB"] if name == "DouglasDupont" else ["cBD", ""]
        )
    ],
)
def test_each_yes_meets_a_manufactured_solution(name, space, fixed):
    """With all of the method's terms at once. The source balances each, so a lost one shows."""
    terms = TERMS_OF[name] - ({"Grading", "System"} if fixed else set())
    method = jebm.Richardson(2) if name == "Richardson" else build(name)
    solution = jebm.solve(*manufactured(SPACES[space], terms, fixed), method, save_every=200)
    first, last = solution.coefficients["a"] if "System" in terms else solution.coefficients
    assert solution.ok
    error = np.abs(last - 2 * first).max() / np.abs(first).max()
    assert error < (5e-3 if name == "ImplicitEuler" else 1e-4)
