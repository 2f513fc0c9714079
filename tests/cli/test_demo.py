import re
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread


def scores(text):
    rows = re.findall(r"^  (\S.*?) +(\d+) +(\d+) +(\d+)$", text, re.MULTILINE)
    return {name: tuple(map(int, counts)) for name, *counts in rows}


def test_demo(command):
    pytest.importorskip("healpy")
    Path("astropeaks-demo.png").write_text("mine")
    outcome = command("demo")
    assert outcome.status == 0
    assert "warning" not in outcome.err
    table = scores(outcome.out)
    ours, theirs = table["NeymanPearsonFinder, 5σ"], table["DAOStarFinder, 5σ"]
    assert sum(ours[:2]) == sum(theirs[:2]) == 200
    assert ours[0] > 1.5 * theirs[0]
    assert ours[0] >= table["DAOStarFinder, 5σ, tuned"][0] > 1.5 * theirs[0]
    # A Poisson count of mean 2 passes 8 once in 4,000 runs.
    assert table["NeymanPearsonFinder, n_spurious=2"][2] <= 8
    found, missed, false = table["HealpixFinder, n_spurious=2"]
    assert found > 3 * missed
    assert false <= 8
    assert Path("astropeaks-demo.png").read_text() == "mine"
    assert imread("astropeaks-demo-2.png").std() > 0.05


def test_without_healpy(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "healpy", None)
    outcome = command("demo", "--no-plot")
    assert (outcome.status, len(scores(outcome.out))) == (0, 5)
    assert "needs healpy" in outcome.out
    assert not list(Path().iterdir())


def test_a_named_picture_is_not_replaced(command):
    Path("a.png").write_text("mine")
    command("demo", "--plot", "a.png").assert_refused("a.png", "--overwrite")
