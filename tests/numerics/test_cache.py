"""Compiled loops in folders that cannot be written, or that others can."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from astropeaks.numerics import cache

pytestmark = pytest.mark.skipif(os.name == "nt", reason="these are POSIX permissions")

MODULE = """
from astropeaks.numerics.jit import compiled

@compiled
def double(x):
    return 2 * x
"""
# Permissions do not bind the superuser, so the process is refused by a hook of its own.
SCRIPT = """
import os, sys

def refuse(event, arguments):
    writes = event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
    if writes and any(str(arguments[0]).startswith(folder) for folder in sys.argv[1:]):
        raise PermissionError(13, "read-only")

sys.addaudithook(refuse)
from loops import double
assert double(2) == 4
print(sum(double.dispatcher.stats.cache_hits.values()), double.dispatcher.stats.cache_path)
"""


@pytest.fixture
def run(tmp_path):
    for name in ("site", "home", "tmp"):
        (tmp_path / name).mkdir(mode=0o755)
    (tmp_path / "site" / "loops.py").write_text(MODULE)
    own = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    own |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    own["PYTHONPATH"] = os.pathsep.join([str(tmp_path / "site"), *sys.path])

    def run(*read_only, **environment):
        command = [sys.executable, "-c", SCRIPT, *(str(tmp_path / name) for name in read_only)]
        hits, folder = subprocess.check_output(command, env=own | environment, text=True).split()
        return int(hits), folder

    return run


def test_what_was_compiled_at_build_time_is_read(run, tmp_path):
    assert run()[0] == 0
    hits, folder = run("site", "home")
    assert hits == 1
    assert folder.startswith(str(tmp_path / "tmp" / f"astropeaks-{os.getuid()}"))


def test_a_folder_that_others_can_write_is_not_used(run, tmp_path):
    (shared := tmp_path / "shared").mkdir(mode=0o755)
    assert run(NUMBA_CACHE_DIR=str(shared))[1].startswith(str(shared))
    for folder in shared.iterdir():
        folder.chmod(0o777)
    hits, folder = run(NUMBA_CACHE_DIR=str(shared))
    assert hits == 0
    assert not folder.startswith(str(shared))


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_compiled_again(kind, kept, run):
    (file,) = Path(run()[1]).glob(f"*.{kind}")
    file.write_bytes(file.read_bytes()[:kept])
    assert [run()[0], run()[0]] == [0, 1]


@pytest.mark.parametrize("planted", ["open", "link"])
def test_a_planted_temporary_folder_is_refused_with_advice(planted, tmp_path, monkeypatch):
    folder = tmp_path / f"astropeaks-{os.getuid()}"
    if planted == "link":
        folder.symlink_to(tmp_path)
    else:
        folder.mkdir()
        folder.chmod(0o777)
    monkeypatch.setattr(cache, "_temporary_folders", lambda: [tmp_path])
    with pytest.warns(RuntimeWarning, match="Set NUMBA_CACHE_DIR"):
        assert cache.private_folder.__wrapped__() is None
