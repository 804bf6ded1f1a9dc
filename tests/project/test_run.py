"""./run leaves alone whatever it did not make."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from support import ROOT


@pytest.fixture
def run(tmp_path):
    """Runs a copy of ./run, for which the system's package tools only leave a mark."""
    for name in ("run", "setup.cfg"):
        shutil.copy(ROOT / name, tmp_path)
    for tool in ("apt-get", "dpkg", "dpkg-query", "sudo"):
        script(tmp_path / "bin" / tool, f"touch {tmp_path}/installed; exit 9")

    def started(**variables):
        variables.setdefault("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
        command = [tmp_path / "run", "-V"]
        return subprocess.run(command, env=variables, capture_output=True, text=True)

    return started


def script(path, text):
    path.parent.mkdir(exist_ok=True, parents=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize("ours", [False, True])
def test_only_its_own_environment_is_cleared(run, tmp_path, ours):
    package = script(tmp_path / ".venv" / "lib" / "mine.py", "")
    for name in ("pyvenv.cfg", *["made-by-run"] * ours):
        (tmp_path / ".venv" / name).touch()
    # This Python has every module, and stops the set-up where it would make the environment.
    stand_in = script(tmp_path / "python", 'case "$*" in *venv*) exit 7;; esac')
    assert run(PYTHON=stand_in).returncode == 7
    assert package.exists() != ours and (tmp_path / ".venv-solo").exists() != ours


def test_no_fenics_is_installed_over_one_that_cannot_compile(run, tmp_path):
    script(tmp_path / "own" / "dolfin.py", "")
    result = run(PYTHONPATH=tmp_path / "own")
    assert result.returncode == 1 and "a FEniCS of your own" in result.stderr
    assert not (tmp_path / "installed").exists()


def test_the_environment_has_the_headers_that_condas_compiler_seeks_there(run, tmp_path):
    header = script(tmp_path / "conda" / "include" / "ufc.h", "")
    answers = f"*base_prefix*) echo {tmp_path}/conda;; *venv*) exec {sys.executable} $*;;"
    stand_in = script(tmp_path / "python", f'case "$*" in {answers} esac')
    run(PYTHON=stand_in, PIP_NO_INDEX="1")
    assert (tmp_path / ".venv" / "include" / "ufc.h").samefile(header)


@pytest.mark.parametrize("told_by", ["file", "variables"])
def test_pip_is_kept_inside_the_environment(run, tmp_path, told_by):
    wheel, elsewhere = tmp_path / "tiny-1-py3-none-any.whl", tmp_path / "elsewhere"
    files = {"METADATA": "Name: tiny\nVersion: 1", "WHEEL": "Wheel-Version: 1.0", "RECORD": ""}
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, text in files.items():
            archive.writestr(f"tiny-1.dist-info/{name}", text)
    (tmp_path / "setup.cfg").write_text(
        f"[options]\ninstall_requires = {wheel}\n[options.extras_require]"
    )
    settings = {"user": "1", "target": elsewhere, "prefix": elsewhere, "root": elsewhere}
    variables = {f"PIP_{name.upper()}": value for name, value in settings.items()}
    if told_by == "file":
        lines = [f"{name} = {value}" for name, value in settings.items()]
        (tmp_path / "pip.conf").write_text("\n".join(["[install]", *lines]))
        variables = {"PIP_CONFIG_FILE": tmp_path / "pip.conf"}
    result = run(PYTHON=sys.executable, HOME=Path.home(), PIP_NO_INDEX="1", **variables)
    assert result.returncode == 0, result.stderr
    assert list(tmp_path.glob(".venv/lib/*/site-packages/tiny-*")) and not elsewhere.exists()


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda", None])
def test_conda_forge_alone_is_asked_for_an_environment_in_the_checkout(run, tmp_path, tool):
    """Nothing on this PATH is a conda but the script that stands for one."""
    shutil.copy(ROOT / "environment.yml", tmp_path)
    for name in ("bash", "dirname", "cat", "cksum", "ls", "sed", "mkdir", "touch", "rm"):
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    if tool:
        script(tmp_path / "bin" / tool, f'echo "$@" > {tmp_path}/asked; exit 7')
    result = run(FENICS_SOLO_STACK="conda", PATH=tmp_path / "bin")
    if tool is None:
        (line,) = result.stderr.splitlines()
        assert result.returncode == 1 and "conda-forge.org/download" in line
    else:
        asked = (tmp_path / "asked").read_text()
        assert (
            f"{tmp_path}/.venv-conda/env --override-channels --channel conda-forge python" in asked
        )
        assert "fenics=2019.1" in asked and "nodefaults" not in asked


def test_an_unknown_stack_is_named(run):
    assert "debian, conda or dolfinx, not 'nix'" in run(FENICS_SOLO_STACK="nix").stderr
