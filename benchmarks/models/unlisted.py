"""Physics and elements that none of the twin's invariant terms was written for."""

from __future__ import annotations

from typing import Any

import dolfin_adjoint as adjoint
from dolfin import as_vector, cos, curl, div, dot, dx, grad, inner, sin, split, sym
from dolfin_adjoint import Constant, assemble

from models.sheet import Sheet, elastic, held, least, simp, solved, unknowns

UNIT, BEAM = [(0, 0), (1, 1)], [(0, 0), (2, 1)]


def piezoelectric(n: int = 12) -> Any:
    """Bend a poled plate between two electrodes as far as it will go."""
    plate = Sheet(BEAM, (2 * n, n))
    rho, space, tip = (
        plate.field("rho", 0.5),
        plate.space("vP1", "P1"),
        plate.ds("near(x[0], 2)")(1),
    )
    (u, potential), (v, test) = unknowns(space)

    def polarisation(motion: Any) -> Any:
        e = sym(grad(motion))
        return as_vector([0.8 * e[0, 1], 0.6 * e[1, 1] - 0.25 * e[0, 0]])

    coupling = dot(polarisation(v), grad(potential)) + dot(polarisation(u), grad(test))
    residual = simp(rho) * (elastic(u, v) + coupling) - (0.01 + 0.5 * rho) * dot(
        grad(potential), grad(test)
    )
    electrodes = (
        held(space.sub(1), "near(x[1], 0)"),
        held(space.sub(1), "near(x[1], 1)", Constant(1)),
    )
    state = solved(
        "z",
        residual * dx + 0.01 * u[1] * v[1] * tip,
        space,
        [held(space.sub(0), "near(x[0], 0)"), *electrodes],
    )
    return least(assemble(state[1] * tip), rho, (0.5 - rho) * dx)


def eddy_shield(n: int = 12, degree: int = 1) -> Any:
    """Screen a spot from an alternating current, on Nédélec's elements in two phases."""
    room = Sheet(UNIT, (n, n))
    rho, space = room.field("rho", 0.3), room.space(*[f"N1curl{degree}"] * 2)
    (a, b), (v, w) = unknowns(space)
    coil = adjoint.Expression(
        ("0", "100 * exp(-50 * (pow(x[0] - 0.25, 2) + pow(x[1] - 0.5, 2)))"), degree=2
    )
    residual = (
        curl(a) * curl(v)
        + curl(b) * curl(w)
        + (1 + 200 * rho**2) * (dot(a, w) - dot(b, v))
        - dot(coil, v)
    )
    real, imaginary = split(solved("A", residual * dx, space, [held(space, "on_boundary")]))
    spot = room.dx("x[0] > 0.66 && abs(x[1] - 0.5) < 0.26")(1)
    return least(assemble((curl(real) ** 2 + curl(imaginary) ** 2) * spot), rho, (0.3 - rho) * dx)


def cubic_membrane(n: int = 8) -> Any:
    """Stiffen a membrane on cubic elements."""
    sheet = Sheet(UNIT, (n, n))
    rho, space = sheet.field("rho", 0.4), sheet.space("P3")
    u, v = unknowns(space)
    sag = solved(
        "u",
        (simp(rho) * dot(grad(u), grad(v)) - v) * dx,
        space,
        [held(space, "near(x[0] * x[1], 0)")],
    )
    return least(assemble(sag**2 * dx), rho, (0.4 - rho) * dx)


def nonconforming_flow(n: int = 12) -> Any:
    """Lead a Brinkman flow round a bend, on Crouzeix and Raviart's elements."""
    bend = Sheet(UNIT, (n, n))
    rho, space = bend.field("rho", 0.4), bend.space("vCR1", "DG0")
    (u, p), (v, q) = unknowns(space)
    drag, inflow = (
        2500 * (1 - rho) / (1 + 10 * rho),
        adjoint.Expression(("x[0] < 0.01 && x[1] > 0.6 ? 1.0 : 0.0", "0"), degree=0),
    )
    walls = held(space.sub(0), "on_boundary && (x[1] > 0.01 || x[0] < 0.6)", inflow)
    flow = split(
        solved(
            "z",
            (inner(grad(u), grad(v)) + drag * dot(u, v) - p * div(v) - q * div(u)) * dx,
            space,
            [walls],
        )
    )[0]
    return least(
        assemble((inner(grad(flow), grad(flow)) + drag * dot(flow, flow)) * dx),
        rho,
        (0.4 - rho) * dx,
    )


def cosserat(n: int = 10) -> Any:
    """Stiffen a cantilever whose material also resists turning."""
    beam = Sheet(BEAM, (2 * n, n))
    rho, space, tip = (
        beam.field("rho", 0.5),
        beam.space("vP1", "P1"),
        beam.ds("near(x[0], 2) && x[1] < 0.21")(1),
    )
    (u, spin), (v, test) = unknowns(space)
    work = (
        elastic(u, v)
        + 0.5 * (curl(u) / 2 - spin) * (curl(v) / 2 - test)
        + 0.02 * dot(grad(spin), grad(test))
    )
    state = solved("z", simp(rho) * work * dx + v[1] * tip, space, [held(space, "near(x[0], 0)")])
    return least(assemble(-state[1] * tip), rho, (0.5 - rho) * dx)


def wood_grain(n: int = 14) -> Any:
    """Drain heat through a material whose grain follows a given field of angles."""
    board = Sheet(UNIT, (n, n))
    rho, space, angle = (
        board.field("rho", 0.4),
        board.space("P1"),
        board.field("grain", "2 * x[0] - x[1]"),
    )
    along, (u, v) = as_vector([cos(angle), sin(angle)]), unknowns(space)
    conduction = dot(grad(u), grad(v)) + 4 * dot(along, grad(u)) * dot(along, grad(v))
    heat = solved(
        "T", (simp(rho) * conduction - v) * dx, space, [held(space, "near(x[0], 0) && x[1] < 0.3")]
    )
    return least(assemble(heat * dx), rho, (0.4 - rho) * dx)
