"""Run by test_mpi.py under mpirun. Each rank writes what it saw."""

import json
import sys
from pathlib import Path

import dolfin

import tapes
from fenics_solo import JournalError, MMASolver, SOLOSolver, read_design, write_design
from lens import Lens
from support import search

folder, world = Path(sys.argv[1]), dolfin.MPI.comm_world
seen = {}
groups = {"shared": world, "own": dolfin.MPI.comm_self, "pairs": world.Split(world.rank // 2)}
for name in sys.argv[2:]:
    model = tapes.Conduction(comm=groups[name])

    def sometimes_fail(value, rho, name=name):
        if int(value * 1e6) % 7 == 0 and (name != "shared" or world.rank == 1):
            raise RuntimeError("diverged")

    model.functional.eval_cb_post = sometimes_fail
    options = tapes.parameters(run_dir=folder / name, progress=True, batch_size=2)
    solver = SOLOSolver(model.problem(), options)
    rho = solver.solve()
    solves, model.functional.eval_cb_post = len(model.seen), lambda *_: None
    write_design(rho, folder / f"{name}.vtu")
    world.barrier()  # where each rank has its own mesh, nothing else makes it wait for the file
    again = read_design(folder / f"{name}.vtu", rho.function_space())
    seen[name] = {
        "misread": (again.vector() - rho.vector()).norm("linf"),
        "x": solver.result.x.tolist(),
        "fun": solver.result.fun,
        "failed": sum(e.failed for e in solver.result.history),
        "solves": solves,
        "on_tape": float(model.heat.block_variable.saved_output),
        "rescored": float(model.functional(rho)),
        "volume": dolfin.assemble(rho * dolfin.dx),
    }

if "shared" in seen:
    mma = MMASolver(tapes.Conduction().problem(), tapes.parameters(max_evaluations=15))
    mma.solve()
    basis = SOLOSolver(
        tapes.Conduction(8).problem(), tapes.parameters(basis=(3, 3), max_evaluations=20)
    )
    basis.solve()
    seen |= {"mma": mma.result.fun, "basis": basis.result.fun}
    twin = SOLOSolver(Lens(26).problem, tapes.parameters(max_evaluations=5))
    twin.solve()
    seen |= {"twin": twin.result.fun, "explanation": twin.result.explanation}
seen["arrays"] = search().fun
try:
    search(run_dir=folder / sys.argv[2])
except JournalError as error:
    seen["refusal"] = str(error)
(folder / f"{world.rank}.json").write_text(json.dumps(seen))
