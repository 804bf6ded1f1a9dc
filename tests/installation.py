"""Install the package as users do, beside this Python's FEniCS, and run the README's example.

It needs the package index, so it is not part of the test suite: ./run tests/installation.py
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib import metadata, util
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOUNDATIONS = """
import sys
from importlib import metadata, util
from pathlib import Path
print((util.find_spec("ufl_legacy") or util.find_spec("ufl")).origin)
if (Path(sys.base_prefix) / "conda-meta").is_dir():
    print([metadata.version(name) for name in ("numpy", "scipy", "sympy")])
else:  # Debian's FEniCS comes without SciPy, and only needs NumPy's major version
    print(metadata.version("numpy")[0])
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
    if sys.prefix != sys.base_prefix:  # or the new environment sees them already
        output(python, "-m", "pip", "install", "--quiet", "--no-deps", *pinned)
    for header in Path(sys.base_prefix).glob("include/ufc*.h"):  # conda-forge's FFC looks here
        (folder / "include" / header.name).symlink_to(header)
    cold = {"cwd": folder, "env": os.environ | {"DIJITSO_CACHE_DIR": str(folder / "forms")}}
    before = output(python, "-c", FOUNDATIONS, **cold)
    output(python, "-m", "pip", "install", "--quiet", source, **cold)
    assert output(python, "-c", FOUNDATIONS, **cold) == before, (
        "NumPy, SciPy, SymPy or UFL has moved"
    )
    assert (packages / "fenics_solo" / "py.typed").exists()
    output(python, "-m", "fenics_solo", "check", **cold)
    print("NLopt:", output(python, "-c", "import nlopt; print(nlopt.__file__)", **cold), end="")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    example = examples[0 if util.find_spec("dolfin") else -1]
    where = f"\nimport fenics_solo; assert fenics_solo.__file__.startswith({str(packages)!r})"
    print(f"{source}: {output(python, '-c', example + where, **cold).splitlines()[-1]}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        ignore = shutil.ignore_patterns(".venv*", ".git", "site", "build", "results", "*.egg-info")
        copy = shutil.copytree(ROOT, scratch / "copy", ignore=ignore)
        output(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, copy)
        try_install(next(scratch.glob("*.whl")), scratch / "from-wheel")
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "test"]):
            output("git", *step, cwd=copy)
        try_install(f"git+file://{copy}", scratch / "from-git")
