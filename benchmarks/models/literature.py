"""Sixteen problems as papers pose them, on coarse meshes. `TARGETS` are for 15 solves."""

from __future__ import annotations

from typing import Any

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
from dolfin import as_vector, conditional, div, dot, dx, exp, grad, inner, pi, split, sym
from dolfin_adjoint import Constant, Control, assemble
from pyadjoint import Block

from common import smoothed
from fenics_solo.plugin.stack import ufl
from fibres import Laminate, laminate_work
from models.sheet import Sheet, elastic, held, least, plane_stress, simp, solved, unknowns

UNIT = (0, 0), (1, 1)


def axisymmetric(cells: tuple[int, int] = (30, 12)) -> Any:
    """Press a diaphragm's hub down, so that a ring halfway out rises."""
    ring = Sheet([(0.2, 0), (1.2, 0.4)], cells)
    rho, space, r = (
        ring.field("rho", 0.4),
        ring.space("vP1"),
        dolfin.SpatialCoordinate(ring.mesh)[0],
    )
    top, (u, v) = (
        ring.ds("x[1] > 0.399 && x[0] < 0.31", "x[1] > 0.399 && abs(x[0] - 0.8) < 0.07"),
        unknowns(space),
    )
    shear, lame, girth = 1 / 2.6, 0.3 / (1.3 * 0.4), 2 * pi * r
    work = 2 * shear * (inner(sym(grad(u)), sym(grad(v))) + u[0] * v[0] / r**2)
    work += lame * (div(u) + u[0] / r) * (div(v) + v[0] / r)
    ends = girth * (0.5 * u[1] + 1) * v[1] * top(1) + girth * 0.05 * u[1] * v[1] * top(2)
    motion = solved(
        "u", simp(rho) * work * girth * dx(degree=3) + ends, space, [held(space, "x[0] > 1.199")]
    )
    return least(assemble(-girth * motion[1] * top(2)), rho, (0.4 - rho) * r * dx)


def mindlin_plate(n: int = 18) -> Any:
    """Stiffen a clamped plate under pressure. Its shear is under-integrated."""
    plate, thickness = Sheet(UNIT, (n, n)), 0.05
    rho, space = plate.field("rho", 0.5), plate.space("P2", "vP2")
    (sag, turn), (lift, twist) = unknowns(space)
    modulus = 1e4 * simp(rho)
    bending = modulus * thickness**3 / 12 * elastic(turn, twist) * dx
    shear = (
        modulus * thickness * 5 / 15.6 * dot(grad(sag) - turn, grad(lift) - twist) * dx(degree=2)
    )
    state = solved("z", bending + shear - lift * dx, space, [held(space, "on_boundary")])
    return least(assemble(state[0] * dx), rho, (0.5 - rho) * dx)


def _half_inverter() -> Sheet:
    return Sheet([(0, 0), (1, 0.5)], (30, 15))


def _stroke(half: Sheet, modulus: Any, name: str) -> Any:
    space, ports = (
        half.space("vP1"),
        half.ds(*(f"near(x[0], {end}) && x[1] < 0.07" for end in (0, 1))),
    )
    u, v = unknowns(space)
    residual = (
        modulus * elastic(u, v) * dx(degree=4)
        + (1.5 * u[0] - 15) * v[0] * ports(1)
        + 0.3 * u[0] * v[0] * ports(2)
    )
    supports = held(space.sub(1), "near(x[1], 0)"), held(space, "near(x[0], 0) && x[1] > 0.43")
    return assemble(15 * solved(name, residual, space, supports)[0] * ports(2))


class _Shares(adjoint.InequalityConstraint):
    """Limits the mean of each of some products of the controls, whose cells are all alike."""

    def __init__(self, count: int, limits: dict[tuple[int, ...], float]) -> None:
        self._count, self._limits = count, limits

    def function(self, numbers: Any) -> Any:
        fields = np.reshape(numbers, (self._count, -1))
        return np.array(
            [most - fields[list(own)].prod(axis=0).mean() for own, most in self._limits.items()]
        )

    def jacobian(self, numbers: Any) -> Any:
        fields = np.reshape(numbers, (self._count, -1))
        rows = np.zeros((len(self._limits), *fields.shape))
        for row, own in zip(rows, self._limits, strict=True):
            for k in own:
                row[k] = -fields[[j for j in own if j != k]].prod(axis=0) / fields.shape[1]
        return rows.reshape(len(rows), -1)


def two_materials() -> Any:
    """Make an inverter of a stiff material, a soft one and void (Sigmund 2001)."""
    half = _half_inverter()
    solid, stiff = half.field("solid", 0.3), half.field("stiff", 0.5)
    stroke = _stroke(half, 1e-3 + solid**3 * (0.3 + 0.7 * stiff**3), "u")
    functional = adjoint.ReducedFunctional(stroke, [Control(solid), Control(stiff)])
    return adjoint.MinimizationProblem(
        functional, [(0.0, 1.0)] * 2, _Shares(2, {(0,): 0.3, (0, 1): 0.15})
    )


def fibre_angle() -> Any:
    return Laminate(14).problem


def fibre_angle_and_density(rows: int = 14) -> Any:
    """Choose both where the laminate is, and how its fibres lie."""
    beam = Sheet([(0, 0), (2, 1)], (2 * rows, rows))
    rho, angle = beam.field("rho", 0.5), beam.field("angle", 0)
    functional = adjoint.ReducedFunctional(
        laminate_work(angle, simp(rho)), [Control(rho), Control(angle)]
    )
    return adjoint.MinimizationProblem(
        functional, [(0.0, 1.0), (-pi / 2, pi / 2)], _Shares(2, {(0,): 0.5})
    )


def robust_inverter() -> Any:
    """Take the worst of an eroded, a nominal and a dilated inverter (Wang, Lazarov, Sigmund
    2011)."""
    rho = (half := _half_inverter()).field("rho", 0.35)
    density, total = smoothed(rho, 0.02), 0
    for name, level in ("eroded", 0.6), ("nominal", 0.5), ("dilated", 0.4):
        below, above = np.tanh(4 * level), np.tanh(4 - 4 * level)
        sharp = (Constant(below) + ufl.tanh(4 * (density - Constant(level)))) / Constant(
            below + above
        )
        total += (10.0 + _stroke(half, simp(sharp), name)) ** 40
    return least(total ** (1 / 40) - 10 * 3 ** (1 / 40), rho, (0.35 - rho) * dx)


def conjugate_heat() -> Any:
    """Cool a block by a Brinkman flow, whose heat transport is stabilised along the streamlines."""
    block = Sheet(UNIT, (16, 16))
    rho, flows, heats = block.field("rho", 0.4), block.space("vP2", "P1"), block.space("P1")
    drag, ((u, p), (v, q)) = 1e3 * (1 - rho) / (0.1 + rho), unknowns(flows)
    jet = adjoint.Expression(
        ("x[0] < 0.5 ? fmax(0.0, 1 - pow(8 * x[1] - 4, 2)) : 0.0", "0"), degree=2
    )
    walls = held(flows.sub(0), "on_boundary && (x[0] < 0.999 || abs(x[1] - 0.5) >= 0.12)", jet)
    stokes = inner(grad(u), grad(v)) + drag * dot(u, v) - div(v) * p - div(u) * q
    wind = split(solved("flow", stokes * dx, flows, [walls]))[0]
    (t, s), size, k = unknowns(heats), dolfin.CellDiameter(block.mesh), 0.02 - 0.018 * rho
    delay = 1 / dolfin.sqrt(4 * dot(wind, wind) / size**2 + 144 * k**2 / size**4)
    transport = k * dot(grad(t), grad(s)) + (dot(wind, grad(t)) - 0.1) * (
        s + delay * dot(wind, grad(s))
    )
    heat = solved(
        "T",
        transport * dx(degree=4),
        heats,
        [held(heats, "near(x[0], 0) && abs(x[1] - 0.5) < 0.126")],
    )
    losses = inner(grad(wind), grad(wind)) + drag * dot(wind, wind)
    return least(assemble((heat + losses / 1000) * dx), rho, (0.4 - rho) * dx)


def mixed_darcy(n: int = 18) -> Any:
    """Recover two inclusions from the pressure, in Raviart and Thomas's mixed form."""
    rock = Sheet(UNIT, (n, n))
    space, inlet = rock.space("RT1", "DG0"), rock.ds("near(x[0], 0)")(1)

    def pressure(logarithm: Any) -> Any:
        (u, p), (v, q) = unknowns(space)
        darcy = (dot(u, v) * exp(-logarithm) - div(v) * p - div(u) * q) * dx
        drive = dot(v, dolfin.FacetNormal(rock.mesh)) * inlet
        return split(
            solved(
                "z", darcy + drive, space, [held(space.sub(0), "near(x[1], 0) || near(x[1], 1)")]
            )
        )[1]

    bumps = (
        f"{h} * exp(-(pow(x[0] - {a}, 2) + pow(x[1] - {b}, 2)) / 0.03)"
        for h, a, b in ((1.5, 0.3, 0.6), (-1.5, 0.7, 0.3))
    )
    with adjoint.stop_annotating():
        measured = adjoint.project(
            pressure(rock.field("truth", " + ".join(bumps))), rock.space("DG0")
        )
    guess = rock.field("log_k", 0)
    misfit = assemble((1e3 * (pressure(guess) - measured) ** 2 + guess**2 / 1e3) * dx)
    return least(misfit, guess, bounds=(-3.0, 3.0))


def magnetic_actuator() -> Any:
    """Shape a yoke to pull an armature across a gap, in SI units."""
    core = Sheet([(0, 0), (0.1, 0.1)], (20, 20))
    boxes = (1, 7, 1, 9), (3, 4, 4, 6), (0, 1, 4, 6), (7, 7.5, 1, 9), (7.5, 9, 2, 8)  # in cm
    within = "abs(200 * x[{}] - {}) < {} + 1e-6".format
    parts = core.dx(
        *(f"{within(0, a + b, b - a)} && {within(1, c + d, d - c)}" for a, b, c, d in boxes)
    )
    yoke, coil, back, gap, armature = map(parts, range(1, 6))
    rho, space, reluctivity = core.field("rho", 0.35), core.space("P1"), 1e7 / (4 * pi)
    a, v = unknowns(space)
    energy = reluctivity * dot(grad(a), grad(v))
    residual = (
        energy / (1 + 999 * rho**3) * yoke + 1e-3 * energy * armature + energy * (parts(0) + gap)
    )
    residual += (energy - 2e6 * v) * coil + (energy + 2e6 * v) * back
    field = grad(solved("A", residual, space, [held(space, "on_boundary")]))
    return least(
        assemble(100 * reluctivity * (field[0] ** 2 - field[1] ** 2) * gap),
        rho,
        (0.35 - rho) * yoke,
    )


class _Torus(dolfin.SubDomain):
    def inside(self, x: Any, on_boundary: bool) -> bool:
        return on_boundary and bool((x < 1e-9).any() and (x < 1 - 1e-9).all())

    def map(self, x: Any, y: Any) -> None:
        y[:] = x - (x > 1 - 1e-9)


def auxetic_cell(n: int = 20) -> Any:
    """Lower a periodic cell's Poisson's ratio, and keep it from going soft."""
    cell = Sheet(UNIT, (n, n), "right/left")
    rho = cell.field(
        "rho", "pow(x[0] - 0.5, 2) + pow(x[1] - 0.5, 2) < 0.0289 ? 0.25 : 0.5", degree=0
    )
    space, strains = cell.space("vP1", constrained_domain=_Torus()), []
    (u, v), pin = unknowns(space), held(space, "near(x[0] + x[1], 0)", method="pointwise")
    for axis in range(2):
        mean = Constant(np.diag(np.eye(2)[axis]).tolist())
        balance = simp(rho) * inner(plane_stress(mean + sym(grad(u))), sym(grad(v))) * dx
        strains.append(mean + sym(grad(solved(f"chi_{'xy'[axis]}", balance, space, [pin]))))
    along, across, mixed = (
        assemble(simp(rho) * inner(plane_stress(strains[i]), strains[j]) * dx)
        for i, j in ((0, 0), (1, 1), (0, 1))
    )
    return least(2 * (mixed + 0.005) / (along + across), rho, (0.5 - rho) * dx)


def self_weight_bridge() -> Any:
    """Carry a deck and its own weight of concrete, under the RAMP law, in SI units."""
    span = Sheet([(0, 0), (10, 5)], (30, 15))
    rho, space, deck = span.field("rho", 0.3), span.space("vP1"), span.ds("near(x[1], 5)")(1)
    density, (u, v) = smoothed(rho, 0.15), unknowns(space)
    modulus = 3e4 + 3e10 * density / (9 - 8 * density)

    def lifting(motion: Any) -> Any:
        return 23544 * density * motion[1] * dx + 1e4 * motion[1] * deck

    supports = held(space.sub(0), "near(x[0], 10)"), held(space, "near(x[1], 0) && x[0] < 0.7")
    sag = solved("u", modulus * elastic(u, v, 0.2) * dx + lifting(v), space, supports)
    return least(assemble(-lifting(sag)), rho, (0.3 - rho) * dx)


def l_bracket_stress() -> Any:
    """Lower the 8-norm of an L-bracket's relaxed stress (Le and others 2010)."""
    bracket = Sheet(UNIT, (25, 25))
    arms = bracket.dx("fmin(x[0], x[1]) < 0.401").subdomain_data()
    bracket.mesh = adjoint.Mesh(dolfin.SubMesh(bracket.mesh, arms, 1))
    rho, space, tip = (
        bracket.field("rho", 0.4),
        bracket.space("vP1"),
        bracket.ds("near(x[0], 1) && x[1] > 0.27")(1),
    )
    density, (u, v) = smoothed(rho, 0.015), unknowns(space)
    motion = solved(
        "u", simp(density) * elastic(u, v) * dx + v[1] * tip, space, [held(space, "near(x[1], 1)")]
    )
    stress = plane_stress(sym(grad(motion)))
    squared = 1.5 * inner(stress, stress) - 0.5 * dolfin.tr(stress) ** 2  # von Mises'
    return least(assemble((density * squared) ** 4 * dx) ** 0.125, rho, (0.4 - rho) * dx)


class _Logarithm(Block):
    def recompute_component(self, inputs: Any, *_: Any) -> Any:
        return adjoint.AdjFloat(np.log(float(inputs[0])))

    def evaluate_adj_component(self, inputs: Any, adjoints: Any, *_: Any) -> Any:
        return adjoints[0] / float(inputs[0])


def logarithm(number: Any) -> Any:
    """Take it on the tape, by a block of our own."""
    block = _Logarithm()
    adjoint.get_working_tape().add_block(block)
    block.add_dependency(number)
    block.add_output((found := block.recompute_component([number])).create_block_variable())
    return found


def pml_lens(n: int = 20, wavenumber: float = 10) -> Any:
    """Focus a wave inside a perfectly matched layer. The field's components are its two phases."""
    box = Sheet([(-1, -1), (1, 1)], (n, n))
    parts = box.dx(
        "abs(x[0] + 0.1) < 0.31 && abs(x[1]) < 0.61", "abs(x[0] - 0.5) < 0.11 && abs(x[1]) < 0.11"
    )
    rho, space = box.field("rho", 0.5), box.space("vP2")
    u, v = unknowns(space)
    a, b = (
        4 * (ufl.max_value(abs(x) - 0.7, 0) / 0.3) ** 2 for x in dolfin.SpatialCoordinate(box.mesh)
    )

    def paired(real: Any, imaginary: Any, trial: Any, test: Any) -> Any:
        return real * dot(trial, test) + imaginary * dot(as_vector([-trial[1], trial[0]]), test)

    waves = paired(1 + a * b, b - a, u.dx(0), v.dx(0)) / (1 + a * a) + paired(
        1 + a * b, a - b, u.dx(1), v.dx(1)
    ) / (1 + b * b)
    waves -= wavenumber**2 * paired(1 - a * b, a + b, u, v)
    beam = adjoint.Expression(
        "abs(x[1]) < 0.6 ? 100 * exp(-400 * pow(x[0] + 0.6, 2)) : 0.0", degree=3
    )
    residual = (
        waves * parts(degree=4)
        - 1.25 * wavenumber**2 * rho * dot(u, v) * parts(1, degree=4)
        - beam * v[0] * parts
    )
    light = solved("u", residual, space, [held(space, "on_boundary")])
    return least(-logarithm(assemble(dot(light, light) * parts(2))), rho)


def level_set(rows: int = 15) -> Any:
    """Stiffen a cantilever that a nodal level set describes, through a smoothed step."""
    beam = Sheet([(0, 0), (2, 1)], (2 * rows, rows))
    height = beam.field("phi", "0.1 + 0.4 * cos(4 * pi * x[0]) * cos(4 * pi * x[1])", "P1", 2)
    ramp = conditional(abs(height) < 0.3, height / 0.3, ufl.sign(height))
    solid, space = (2 + 3 * ramp - ramp**3) / 4, beam.space("vP1")
    (u, v), tip = unknowns(space), beam.ds("near(x[0], 2) && abs(x[1] - 0.5) < 0.11")(1)
    motion = solved(
        "u",
        (1e-3 + solid) * elastic(u, v) * dx(degree=4) + 5 * v[1] * tip,
        space,
        [held(space, "near(x[0], 0)")],
    )
    return least(assemble(-5 * motion[1] * tip), height, (0.5 - solid) * dx(degree=4), (-1.0, 1.0))


def cantilever_shape(rows: int = 8) -> Any:
    """Push a cantilever's outline about, for its compliance plus twice its area."""
    beam = Sheet([(0, 0), (2, 0.5)], (4 * rows, rows))
    push, space = beam.field("push", 0, "vP1"), beam.space("vP1")
    sides, (u, v) = (
        beam.ds("near(x[0], 2)", "near(x[1], 0) || near(x[1], 0.5)", "near(x[0], 0)"),
        unknowns(space),
    )
    tags, still = sides.subdomain_data(), Constant((0, 0))
    ends = (
        adjoint.DirichletBC(space, still, tags, 1),
        adjoint.DirichletBC(space.sub(0), Constant(0), tags, 3),
    )
    dolfin.ALE.move(
        beam.mesh,
        solved(
            "s", (inner(grad(u), grad(v)) + dot(u, v)) * dx - dot(push, v) * sides(2), space, ends
        ),
    )
    motion = solved(
        "u",
        100 * elastic(u, v) * dx + v[1] * sides(1),
        space,
        [adjoint.DirichletBC(space, still, tags, 3)],
    )
    return least(
        assemble(Constant(2) * dx(beam.mesh) - motion[1] * sides(1)), push, bounds=(-0.7, 0.7)
    )


def natural_convection(n: int = 14) -> Any:
    """Cool a heated patch in a closed cavity, whose air it stirs (Alexandersen and others 2014)."""
    cavity = Sheet(UNIT, (n, n))
    rho, space, patch = (
        cavity.field("rho", 0.1),
        cavity.space("vP2", "P1", "P1"),
        cavity.ds("near(x[1], 0) && x[0] < 0.15")(1),
    )
    state = adjoint.Function(space, name="z")
    (u, p, heat), (v, q, s) = split(state), dolfin.TestFunctions(space)
    momentum = (
        dot(grad(u) * u, v) + inner(grad(u), grad(v)) + 1e5 * rho / (1001 - 1e3 * rho) * dot(u, v)
    )
    momentum -= div(v) * p + 3e3 * heat * v[1]
    energy = dot(u, grad(heat)) * s + (1 + 99 * rho**3) * dot(grad(heat), grad(s))
    supports = [
        held(space.sub(0), "near(x[0], 1) || near(x[1], 0) || near(x[1], 1)"),
        held(space.sub(0).sub(0), "near(x[0], 0)"),
        held(space.sub(1), "near(x[0] + x[1], 2)", method="pointwise"),
        held(space.sub(2), "near(x[0], 1) || near(x[1], 1)"),
    ]
    adjoint.solve((momentum + energy - div(u) * q) * dx - 7 * s * patch == 0, state, supports)
    return least(assemble(7 * heat * patch), rho, (0.1 - rho) * dx)


TARGETS = {
    axisymmetric: -0.05, mindlin_plate: 0.0086, two_materials: -3, fibre_angle: 3.1,
    fibre_angle_and_density: 5, robust_inverter: -3.5, conjugate_heat: 0.3855, mixed_darcy: 0.01,
    magnetic_actuator: -48, auxetic_cell: -0.2, self_weight_bridge: 85, l_bracket_stress: 4.7,
    pml_lens: 3.86, level_set: 54.5, cantilever_shape: 1.3, natural_convection: 0.095,
}  # fmt: skip
