"""Held positions, fixed apertures and a stated saturation level."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from astropeaks import Flag, NeymanPearsonFinder
from astropeaks.io import read_catalog
from tests.cli.files import CARDS, STARS, pixels, save_image, xy
from tests.cli.test_chips import TOP, two_chips
from tests.cli.test_images import found

FLUX = 40 * 1.133 * 3**2
HOLD = ["--fwhm", 3, "--positions", "list.txt", "--hold"]


def flagged(catalog, flag):
    return list(np.flatnonzero(catalog["flags"] & flag))


def test_only_hold_keeps_the_positions(command):
    places = STARS[::-1] + 0.7
    np.savetxt("list.txt", places)
    held, said = found(command, save_image(), *HOLD)
    assert "3 held positions" in said
    assert_allclose(xy(held), places)
    expected = NeymanPearsonFinder(fwhm=3).measure(pixels(), places)
    assert_allclose(held["psf_flux"], expected["psf_flux"], rtol=1e-6)
    assert_allclose(xy(found(command, "a.fits", *HOLD[:-1])[0]), STARS[::-1], atol=0.15)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_every_position_has_a_row_that_reads_back(command, suffix):
    places = np.array([[500, 5], STARS[0], STARS[2], STARS[0], [50, 20]])
    np.savetxt("list.txt", places)
    options = ["--mask", save_image("mask.fits", TOP), "--aperture-radii", 2, 4.5]
    options += ["--saturation", "inf", "-o", f"out.{suffix}"]
    outcome = command("find", save_image(**CARDS), *HOLD, *options)
    assert (outcome.status, outcome.err.count("\n")) == (0, 2)
    assert "1 position of list.txt: outside" in outcome.err
    assert "1 position of list.txt: masked" in outcome.err
    read = read_catalog(f"out.{suffix}")
    assert flagged(read, Flag.OUTSIDE) == [0]
    assert flagged(read, Flag.DUPLICATE) == [1, 3]
    finder = NeymanPearsonFinder(fwhm=3, aperture_radii=(2, 4.5), saturation=np.inf)
    table = finder.measure(pixels(), places, TOP > 0, wcs=WCS(CARDS))
    for name in table.colnames[table.colnames.index("x_centroid_err") :]:
        if name != "sky_centroid":
            assert_allclose(np.ma.filled(read[name], 99), table[name], rtol=1e-5, err_msg=name)
    if suffix != "csv":
        keys = [key for key in table.meta if key.startswith(("aperture", "confused", "n_lost"))]
        assert {"aperture_correction_1", "confused_share", "n_lost_structure"} < set(keys)
        assert [read.meta[key] for key in keys] == pytest.approx([table.meta[key] for key in keys])
        assert read.meta["settings"]["aperture_radii"] == [2, 4.5]
        assert read.meta["settings"]["saturation"] == np.inf
        assert read["aperture_flux_err_1"].info.description


def test_regions_of_held_positions(command):
    Path("list.txt").write_text("ra dec\n29.99 -19.99\n210 20\n")
    assert command("find", save_image(**CARDS), *HOLD, "-o", "out.reg").status == 0
    shapes = [line for line in Path("out.reg").read_text().splitlines() if line.startswith("point")]
    assert len(shapes) == 1
    assert "nan" not in shapes[0]


def test_held_positions_on_several_chips(command):
    file = two_chips(("A", "B", "EMPTY"))
    a, b = (WCS(fits.getheader(file, name)).pixel_to_world_values(*STARS.T) for name in "AB")
    places = [np.transpose(b)[0], (100, 10), np.transpose(a)[1], np.transpose(b)[2]]
    np.savetxt("list.txt", places, header="ra dec")
    outcome = command("find", file, *HOLD, "--hdu", "all", "--aperture-radii", 3, "--fdr", 0.1)
    assert (outcome.status, outcome.err.count("\n")) == (0, 1)
    assert "3 held positions" in outcome.out
    rows = read_catalog("a_sources.ecsv")
    assert (list(rows["id"]), flagged(rows, Flag.OUTSIDE)) == ([1, 2, 3, 4], [1])
    rows = rows[[0, 2, 3]]
    assert list(rows["chip"]) == ["B", "A", "B"]
    assert_allclose(xy(rows), STARS, atol=1e-5)
    assert_allclose(rows["psf_flux"], FLUX, rtol=0.06)
    command("find", file, *HOLD, "--hdu", "B", "--aperture-radii", 3, "-o", "b.ecsv")
    alone = read_catalog("b.ecsv")[[0, 3]]
    for name in ("psf_flux", "aperture_flux_0", "daofind_mag"):
        assert_allclose(rows[name][[0, 2]], alone[name], rtol=1e-6)
    correction = rows.meta["chips"]["B"]["aperture_correction_0"]
    assert correction == pytest.approx(alone.meta["aperture_correction_0"])


@pytest.mark.parametrize("chips", [[], ["--hdu", "all"]])
def test_apertures_and_saturation(command, chips):
    arguments = [save_image(), "--fwhm", 3, *chips]
    plain, _ = found(command, *arguments, "--aperture-radii", 2, 4)
    for n in (0, 1):
        whole = plain[f"aperture_flux_{n}"] * plain.meta[f"aperture_correction_{n}"]
        assert_allclose(whole, FLUX, rtol=0.08)
    assert not flagged(plain, Flag.SATURATED)
    assert flagged(found(command, *arguments, "--saturation", 25)[0], Flag.SATURATED) == [0, 1, 2]


@pytest.mark.parametrize(
    ("arguments", "words", "status"),
    [
        (["--hold"], "--hold: describes --positions", 2),
        ([*HOLD, "--plot", "a.png"], "--plot: describes a search", 2),
        (["--saturation", "nan"], "--saturation", 2),
        (["--aperture-radii", "3", "0"], "--aperture-radii", 2),
        (["--aperture-radii", "1000"], "--aperture-radii must be", 1),
        (["a.fits", "--combine", "--saturation", "9"], "not allowed with --combine", 2),
    ],
)
def test_what_is_refused(command, arguments, words, status):
    command("find", save_image(), *arguments).assert_refused(words, status=status)
