import locale
import logging
import os
import sys
import tempfile
import zlib
from pathlib import Path

import pytest

from fenics_solo.stacks import fenics_in_use

# Before NumPy loads: two cores are better spent on the processes that the tests start.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "PLAIN_CXX" not in os.environ:
    here = Path(__file__).resolve().parent
    os.environ["PLAIN_CXX"], os.environ["CXX"] = os.environ.get("CXX", "c++"), f"{here}/quick-c++"
    owner = zlib.crc32(f"{os.getuid()} {sys.prefix}".encode())
    os.environ["DIJITSO_CACHE_DIR"] = f"{tempfile.gettempdir()}/fenics_solo-forms-{owner:x}"


def pytest_ignore_collect(collection_path):
    """Each stack runs its own tests."""
    if collection_path.name.startswith("test_"):
        for_dolfinx = collection_path.parent.name == "on_dolfinx"
        return for_dolfinx != (fenics_in_use() == "dolfinx") or None
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = tuple(Path(__file__).with_name("slow.txt").read_text().splitlines())
    for item in items:
        if item.name.startswith(slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def caplog(caplog):
    """Our own lines only: the form compiler logs too, whenever its cache is cold."""
    caplog.handler.addFilter(ours := logging.Filter("fenics_solo"))
    yield caplog
    caplog.handler.removeFilter(ours)


@pytest.fixture(autouse=True)
def kept_locale():
    """DOLFIN's XML writer leaves the process reading text as ASCII."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)
