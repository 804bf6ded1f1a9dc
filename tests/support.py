"""Small problems and process helpers that several test files share."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from fenics_solo import minimize

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"


def bowl(x):
    return float(((x - 0.3) ** 2).sum())


def search(fun=bowl, size=4, **options):
    defaults = {"bounds": (0, 1), "max_evaluations": 40, "seed": 0, "progress": False}
    return minimize(fun, options.pop("x0", np.full(size, 0.8)), **(defaults | options))


class Recorded:
    """A function that keeps the designs it was called with."""

    def __init__(self, fun=bowl):
        self.fun, self.designs = fun, []

    def __call__(self, x):
        self.designs.append(np.array(x))
        return self.fun(x)


def environment(**extra):
    """Without the variables by which MPI in this process would claim a child."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "ORTE_"))}
    paths = [
        ROOT,
        ROOT / "demos",
        *(ROOT / "tests" / it for it in ("", "evaluation", "plugin/on_dolfinx")),
    ]
    return kept | {"PYTHONPATH": os.pathsep.join(map(str, paths))} | extra


def python(*arguments, check=True, launcher=(), cwd=None, **variables):
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        env=environment(**variables), cwd=cwd, capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "self,vader",
}


def mpirun(count, *arguments, **keywords):
    launcher = ["mpirun", "-n", str(count)]
    return python(*arguments, launcher=launcher, **OPEN_MPI, **keywords)


def samples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False
