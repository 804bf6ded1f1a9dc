"""Install the package as users do, beside this Python's FEniCS, and run the README's example.

It needs the package index, so it is not part of the test suite: ./run tests/installation.py
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOUNDATIONS = """
import sys, dolfin, numpy
print(numpy.__version__.split(".")[0], sys.modules[dolfin.dx.__module__])
"""
ADJOINT = ("dolfin-adjoint", "pyadjoint-ad", "checkpoint-schedules", "sortedcontainers")


def output(*command, **keywords):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **keywords).stdout


def try_install(source, folder):
    """Into a new environment that holds nothing but FEniCS and dolfin-adjoint."""
    output(sys.executable, "-m", "venv", "--system-site-packages", folder)
    python = folder / "bin" / "python"
    (packages,) = folder.glob("lib/*/site-packages")
    ours = {d.name.replace("_", "-"): d.version for d in metadata.distributions()}
    pinned = [f"{name}=={ours[name]}" for name in ADJOINT if name in ours]
    output(python, "-m", "pip", "install", "--quiet", "--no-deps", *pinned)
    cold = {"cwd": folder, "env": os.environ | {"DIJITSO_CACHE_DIR": str(folder / "forms")}}
    before = output(python, "-c", FOUNDATIONS, **cold)
    output(python, "-m", "pip", "install", "--quiet", source, **cold)
    assert output(python, "-c", FOUNDATIONS, **cold) == before, (
        "NumPy's major version or UFL has moved"
    )
    assert (packages / "fenics_solo" / "py.typed").exists()
    output(python, "-m", "fenics_solo", "check", **cold)
    print("NLopt:", output(python, "-c", "import nlopt; print(nlopt.__file__)", **cold), end="")
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    where = f"\nimport fenics_solo; assert fenics_solo.__file__.startswith({str(packages)!r})"
    print(f"{source}: {output(python, '-c', example + where, **cold).splitlines()[-1]}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        ignore = shutil.ignore_patterns(".venv", ".git", "build", "results", "*.egg-info")
        copy = shutil.copytree(ROOT, scratch / "copy", ignore=ignore)
        output(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, copy)
        try_install(next(scratch.glob("*.whl")), scratch / "from-wheel")
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "test"]):
            output("git", *step, cwd=copy)
        try_install(f"git+file://{copy}", scratch / "from-git")
