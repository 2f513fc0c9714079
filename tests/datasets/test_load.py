"""`datasets.load`, against a server on the loopback interface."""

import gzip
import hashlib
import io
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.data import conf, get_cached_urls
from numpy.testing import assert_array_equal

from astropeaks import datasets
from astropeaks.datasets import loading, registry
from astropeaks.io import SkyMap

PIXELS = np.arange(12, dtype="f4").reshape(3, 4)


def as_fits(pixels):
    stream = io.BytesIO()
    fits.writeto(stream, pixels)
    return stream.getvalue()


CONTENT = as_fits(PIXELS)
ORIGIN = registry.Origin(
    "m67", "images/a.fits", "owner/data", "c0ffee", "in/a.fits", hashlib.sha256(CONTENT).hexdigest()
)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write(self.server.content)

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Every download goes to this server, and into an empty cache."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.content = [], 200, CONTENT
        monkeypatch.setattr(registry, "SERVER", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        (tmp_path / "cache" / "astropy").mkdir(parents=True)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.delenv("ASTROPY_CACHE_DIR", raising=False)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with conf.set_temp("allow_internet", True):
            yield server
        server.shutdown()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty ASTROPEAKS_DATA, while "m67" stands for a small image."""
    monkeypatch.setattr(loading, "origins_of", lambda name: [ORIGIN])
    monkeypatch.setenv("ASTROPEAKS_DATA", str(tmp_path / "data"))
    (tmp_path / "data" / "images").mkdir(parents=True)
    return tmp_path / "data"


def test_it_is_downloaded_once_from_the_pinned_commit(server, folder, monkeypatch):
    assert_array_equal(datasets.load("m67").data, PIXELS)
    monkeypatch.delenv("ASTROPEAKS_DATA")
    image = datasets.load("m67")
    assert_array_equal(image.data, PIXELS)
    assert "POSS-I" in image.notes[-1]
    assert server.requests == ["/owner/data/c0ffee/in/a.fits"]
    assert get_cached_urls() == [ORIGIN.url]


@pytest.mark.parametrize("name", ["images/a.fits", "a.fits", "images/a.fits.gz"])
def test_the_folder_comes_first(server, folder, name):
    (folder / name).write_bytes(gzip.compress(CONTENT) if name.endswith("gz") else CONTENT)
    assert_array_equal(datasets.load("m67").data, PIXELS)
    assert not server.requests


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.fits", CONTENT[:-1]), ("a.fits.gz", gzip.compress(CONTENT)[:-20]), ("a.fits.gz", b"text")],
    ids=["cut", "cut gzip", "no gzip"],
)
def test_a_wrong_file_in_the_folder_is_named_and_left(folder, name, content):
    (folder / name).write_bytes(content)
    with pytest.raises(OSError, match=f"{name}: is damaged"):
        datasets.load("m67")
    assert (folder / name).read_bytes() == content


@pytest.mark.parametrize(
    ("status", "content", "words"),
    [
        (200, as_fits(-PIXELS), "checksum"),
        (200, CONTENT[:100], "cannot download"),
        (404, CONTENT, "404"),
    ],
    ids=["changed", "cut", "gone"],
)
def test_a_bad_download_is_not_kept(server, folder, status, content, words):
    server.status, server.content = status, content
    with pytest.raises(OSError, match=f"{words}.*ASTROPEAKS_DATA"):
        datasets.load("m67")
    assert not get_cached_urls()
    server.status, server.content = 200, CONTENT
    assert_array_equal(datasets.load("m67").data, PIXELS)


def test_a_damaged_cache_is_mended(server, folder, tmp_path):
    datasets.load("m67")
    (kept,) = (tmp_path / "cache").rglob("contents")
    kept.unlink()
    kept.write_bytes(b"damaged")
    assert_array_equal(datasets.load("m67").data, PIXELS)
    assert len(server.requests) == 2


def test_without_a_network_it_says_what_to_do(server, folder):
    advice = f"{re.escape(ORIGIN.url)}.*ASTROPEAKS_DATA"
    with conf.set_temp("allow_internet", False), pytest.raises(OSError, match=advice):
        datasets.load("m67")
    assert not server.requests


def test_a_wrong_name():
    with pytest.raises(ValueError, match=r"'m2'.*m2-g, m2-r"):
        datasets.load("m2")
    with pytest.raises(TypeError, match="name must be a text"):
        datasets.load(["m2-r"])


@pytest.mark.parametrize("name", registry.CREDITS)
def test_each_is_pinned_and_credited_in_the_manual(name):
    origins = registry.origins_of(name)
    page = (Path(__file__).parents[2] / "docs" / "datasets.md").read_text(encoding="utf-8")
    (line,) = (line for line in page.splitlines() if line.startswith("|") and f"`{name}`" in line)
    assert registry.CREDITS[name] in line
    assert origins[0].repository in line
    assert all(re.fullmatch("[0-9a-f]{40} [0-9a-f]{64}", f"{o.commit} {o.sha256}") for o in origins)


@pytest.mark.parametrize("name", registry.CREDITS)
def test_the_real_files(real_data, name):
    found = datasets.load(name)
    if name == "hat-p-32":
        times = [frame.meta["UT-OBS"] for frame in found]
        assert (len(set(times)), times) == (31, sorted(times))
        found = found[0]
    assert isinstance(found, SkyMap) == name.startswith("wmap")
    assert found.notes[-1] == f"Credit: {registry.CREDITS[name]}."
