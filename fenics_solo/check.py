"""Test an installation, and name the command that fixes each known fault."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from importlib import metadata, util
from pathlib import Path

from .stacks import fenics_in_use

_PIP = f"{shlex.quote(sys.executable)} -m pip"
_CONDA = f"conda install --prefix {shlex.quote(sys.base_prefix)} --channel conda-forge"
_FROM_CONDA = "from conda"
_PACKAGES = (
    "numpy", "scipy", "sympy", "torch", "nlopt", "dolfin-adjoint", "dolfinx-adjoint", "pyadjoint",
    "pyadjoint-ad", "checkpoint_schedules",
)  # fmt: skip
_TRIALS = {
    "train a network and minimise": "from fenics_solo.check import _search; _search()",
    "compile, solve and optimise in FEniCS": "from fenics_solo.plugin.{}.trial import run; run()",
}
Faults = Iterator[tuple[str, str]]


def installed() -> dict[str, str]:
    """Versions of the packages that matter. FEniCS and UFL count if they can be found."""
    names, prefix = ("dolfin", "dolfinx", "ufl", "ufl_legacy"), Path(sys.base_prefix)
    found = {name: "present" for name in names if util.find_spec(name)}
    if (prefix / "conda-meta").is_dir():
        active = Path(os.environ.get("CONDA_PREFIX") or "/").resolve() == prefix.resolve()
        found["conda"] = "activated" if active else "not activated"
    if "dolfin" in found and any(prefix.glob("conda-meta/fenics-dolfin-*")):
        found["dolfin"] = _FROM_CONDA
    found["python"] = sys.version.split()[0]
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            if "-" not in name and name != "pyadjoint" and util.find_spec(name):
                found[name] = "present"
    return found


def faults(found: Mapping[str, str]) -> Faults:
    """Yield each known fault among the versions `found`, with its fix."""
    if "dolfin" not in found and "dolfinx" in found:
        yield from _dolfinx_faults(found)
    elif "conda" in found:
        yield from _conda_faults(found)
    else:
        yield from _system_faults(found)


def _missing(found: Mapping[str, str]) -> Faults:
    for name, package, fault in (
        ("torch", "'pytorch-cpu<2.14'", "PyTorch is missing."),
        ("nlopt", "nlopt", "NLopt is missing, which only MMASolver needs."),
    ):
        if name not in found:
            yield fault, f"{_CONDA} {package}" if "conda" in found else f"{_PIP} install {name}"


def _dolfinx_faults(found: Mapping[str, str]) -> Faults:
    if "dolfinx-adjoint" not in found:
        yield "dolfinx-adjoint is missing.", f"{_PIP} install dolfinx-adjoint"
    yield from _missing(found)


def _conda_faults(found: Mapping[str, str]) -> Faults:
    if "dolfin" not in found:
        yield "This environment has no FEniCS.", f"{_CONDA} fenics=2019.1 dolfin-adjoint=2023.0"
    elif found["conda"] != "activated":
        yield (
            "This conda environment is not activated. FEniCS may then compile against the system's "
            "headers, fail with `Invalid parameter: form_compiler`, and keep the bad module.",
            f"rm -rf {shlex.quote(_form_cache())} && conda activate {shlex.quote(sys.base_prefix)}",
        )
    if "dolfin" in found and "dolfin-adjoint" not in found:
        yield "dolfin-adjoint is missing.", f"{_CONDA} dolfin-adjoint=2023.0"
    yield from _missing(found)


def _form_cache() -> str:
    from dijitso.params import validate_params

    return validate_params({})["cache"]["cache_dir"]


def _system_faults(found: Mapping[str, str]) -> Faults:
    def version(name: str) -> tuple[int, ...]:
        return tuple(int(n) for n in re.findall(r"\d+", found.get(name, ""))[:3])

    modern = "ufl_legacy" in found
    adjoint = (
        f"{_PIP} install --no-deps dolfin-adjoint==2025.0.0 'pyadjoint-ad<2025.10' "
        "checkpoint_schedules"
        if modern
        else f"{_PIP} install --no-deps --force-reinstall dolfin-adjoint==2023.0.0"
    )
    if "torch" not in found:
        fix = (
            "sudo apt-get install python3-torch"
            if modern
            else f"{_PIP} install torch==2.13.0 sympy==1.13.3"
        )
        yield "PyTorch is missing.", fix
    if "dolfin" not in found:
        yield (
            "No FEniCS is visible, and PyPI has none. On Debian or Ubuntu, the system's Python "
            "sees the one below. Elsewhere, use conda-forge's: ./run or environment.yml makes it.",
            "sudo apt-get install --no-install-recommends python3-dolfin python3-venv python3-dev "
            "pkg-config g++ && /usr/bin/python3 -m venv --system-site-packages .venv",
        )
        return
    if "pyadjoint" in found:
        yield (
            "The `pyadjoint` on PyPI is for seismology.",
            f"{_PIP} uninstall -y pyadjoint && {adjoint}",
        )
    if "dolfin-adjoint" not in found:
        yield "dolfin-adjoint is missing.", adjoint
    elif modern and version("dolfin-adjoint") < (2023, 1):
        yield "This dolfin-adjoint needs `ufl`, but DOLFIN uses `ufl_legacy`.", adjoint
    elif not modern and version("dolfin-adjoint") >= (2023, 1):
        fix = f"{_PIP} uninstall -y pyadjoint-ad && {adjoint}"
        yield "This dolfin-adjoint needs `ufl_legacy`, but DOLFIN uses `ufl`.", fix
    elif modern and not ("pyadjoint-ad" in found and "checkpoint_schedules" in found):
        yield "pyadjoint-ad or checkpoint_schedules is missing.", adjoint
    elif version("pyadjoint-ad") >= (2025, 10):
        yield "pyadjoint-ad 2025.10 changed what dolfin-adjoint 2025.0 relies on.", adjoint
    sympy = f"{_PIP} install sympy==1.13.3"
    # conda-forge mends and rebuilds the old release for each new SymPy and NumPy.
    dated = not modern and found["dolfin"] != _FROM_CONDA
    if dated and version("sympy") >= (1, 14):
        yield "SymPy 1.14 breaks this FIAT on the first new form.", sympy
    if () < version("sympy") < (1, 13):
        yield "A SymPy before 1.13 breaks torch.optim.", sympy
    if dated and (version("numpy") >= (2,) or version("scipy") >= (1, 14)):
        yield "This DOLFIN was built for NumPy 1.", f"{_PIP} install 'numpy<2' 'scipy<1.14'"
    if modern and version("python") >= (3, 13) and () < version("numpy") < (2,):
        yield "A NumPy 1 hides the NumPy 2 that DOLFIN was built for.", f"{_PIP} uninstall -y numpy"
    if "nlopt" not in found:
        wheel = "'nlopt>=2.8'" if version("numpy") >= (2,) else "nlopt==2.7.1"
        fix = "sudo apt-get install python3-nlopt" if modern else f"{_PIP} install {wheel}"
        yield "NLopt is missing, which only MMASolver needs.", fix


def check() -> int:
    """Print the findings, and return the exit code."""
    found = installed()
    print(", ".join(f"{k} {v}" for k, v in found.items()))
    known = list(faults(found))
    for fault, fix in known:
        print(f"FAULT {fault}\n      Fix: {fix}")
    with tempfile.TemporaryDirectory() as cache:  # a warm form cache would hide a broken compiler
        passed = [_try(name, code.format(fenics_in_use()), cache) for name, code in _TRIALS.items()]
    return 0 if all(passed) and not known else 1


def _try(name: str, code: str, cache: str) -> bool:
    """In a process of its own, as a mismatched binary may crash."""
    environment = os.environ | {"DIJITSO_CACHE_DIR": cache}
    trial = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    if trial.returncode == 0:
        print(f"ok    {name}")
        return True
    lines = [line for line in trial.stderr.splitlines() if line.strip("*- ")]
    print(f"FAIL  {name}: {lines[-1] if lines else f'exit code {trial.returncode}'}")
    return False


def _search() -> None:
    from .api.minimize import minimize

    result = minimize(
        lambda x: ((x - 0.3) ** 2).sum(),
        [1, 0],
        bounds=(0, 1),
        max_evaluations=40,
        seed=0,
        progress=False,
    )
    if not result.fun < 1e-3:
        raise SystemExit(f"the search ended at {result.fun:g}, far from 0")
