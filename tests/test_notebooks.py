import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
WITH_DATA = [path for path in NOTEBOOKS if "datasets.load" in path.read_text(encoding="utf-8")]
# Downloads are sent to an empty folder, so that no test uses the network.
OFFLINE = "import astropeaks.datasets.registry; astropeaks.datasets.registry.SERVER = {!r}"
SIMULATING = "Simulating, because"
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def printed(notebook):
    return "".join(output.get("text", "") for output in outputs(notebook))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "real"),
    [*((path, False) for path in NOTEBOOKS), *((path, True) for path in WITH_DATA)],
    ids=lambda value: getattr(value, "stem", None) or ("real" if value else "simulated"),
)
def test_runs_in_an_empty_folder_and_draws_what_is_committed(
    path, real, request, tmp_path, monkeypatch
):
    folder = request.getfixturevalue("real_data") if real else tmp_path
    monkeypatch.setenv("ASTROPEAKS_DATA", str(folder))
    (tmp_path / "cache" / "astropy").mkdir(parents=True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("ASTROPY_CACHE_DIR", raising=False)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(OFFLINE.format(tmp_path.as_uri())))
    if any("HealpixFinder" in cell.source for cell in notebook.cells if cell.cell_type == "code"):
        pytest.importorskip("healpy")
    committed = pictures(notebook)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    # A kernel named "python3" elsewhere on the machine may belong to another environment.
    monkeypatch.setenv("JUPYTER_PATH", str(Path(sys.prefix, "share", "jupyter")))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == committed > 0
    assert (SIMULATING in printed(notebook)) == (path in WITH_DATA and not real)


@every_notebook
def test_is_committed_small_and_without_errors_or_warnings(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stat().st_size < 2_500_000
    assert not [output for output in outputs(notebook) if output.output_type == "error"]
    # The comments describe the real observations.
    assert SIMULATING not in printed(notebook)
    # A warning carries the paths of the machine that ran the notebook.
    assert not [output for output in outputs(notebook) if output.get("name") == "stderr"]
