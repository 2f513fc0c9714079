import subprocess
import sys

import pytest

import astropeaks

HEAVY = {"matplotlib", "healpy", "numba", "dask", "distributed"}


def loaded_by(code):
    """The top-level modules that a fresh interpreter holds when it has run the code."""
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    run = subprocess.run(
        [sys.executable, "-c", f"{report}\n{code}"], capture_output=True, text=True, check=True
    )
    modules = {name.split(".")[0] for name in run.stderr.split()}
    assert "astropeaks" in modules
    return modules


def test_import_loads_nothing_heavy():
    assert not loaded_by("import astropeaks; dir(astropeaks)") & HEAVY


@pytest.mark.parametrize("arguments", [["--help"], ["find", "--help"]])
def test_help_loads_nothing_heavy(arguments):
    code = f"sys.argv[1:] = {arguments}; import runpy; "
    code += "runpy.run_module('astropeaks', run_name='__main__')"
    assert not loaded_by(code) & HEAVY


def test_a_flat_search_needs_neither_healpy_nor_dask():
    code = "import astropeaks, numpy; astropeaks.NeymanPearsonFinder(5, 3)(numpy.eye(30))"
    assert not loaded_by(code) & {"healpy", "dask", "distributed"}


def test_every_exported_name_loads():
    assert all(getattr(astropeaks, name) for name in astropeaks.__all__)
    assert set(astropeaks.__all__) <= set(dir(astropeaks))
    assert not hasattr(astropeaks, "DAOStarFinder")
