"""Files of several chips, and masks, errors and positions in files of their own."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from astropeaks import NeymanPearsonFinder
from astropeaks.io import read_catalog
from astropeaks.simulation import add_sources
from tests.cli.files import CARDS, STARS, pixels, save_image, xy
from tests.cli.test_images import found

SHAPE = (96, 128)
TOP = (np.indices(SHAPE)[0] > 50).astype("u1")  # hides the last star


def hdu(name, data, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name)


def save(path, *hdus, **cards):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(path)
    return path


def two_chips(names=("S29", "N4")):
    chips = [
        hdu(name, pixels(seed=n), **CARDS | {"CRVAL1": 30.0 + n}) for n, name in enumerate(names)
    ]
    return save("a.fits", *chips)


def test_chips_left_out_are_named_even_when_quiet(command):
    save("a.fits", *(hdu("SCI", pixels(seed=n), EXTVER=n) for n in (1, 2)))
    for choice in ([], ["--hdu", "SCI"]):
        outcome = command("find", "a.fits", "--fwhm", 3, "-q", "--overwrite", *choice)
        assert (outcome.status, outcome.out) == (0, "")
        assert "left out SCI,2. --hdu all" in outcome.err
    assert (
        list(found(command, "a.fits", "--hdu", "all")[0]["chip"]) == ["SCI,1"] * 3 + ["SCI,2"] * 3
    )


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_all_chips_give_the_rows_of_each(command, suffix):
    outcome = command("find", two_chips(), "--fwhm", 3, "--hdu", "ALL", "-o", f"all.{suffix}")
    assert (outcome.status, outcome.err) == (0, "")
    both = read_catalog(f"all.{suffix}")
    assert list(both["id"]) == list(range(1, 7))
    for name in ("S29", "N4"):
        alone, rows = (
            found(command, "a.fits", "--fwhm", 3, "--hdu", name)[0],
            both[both["chip"] == name],
        )
        assert both.colnames == [*alone.colnames[:-2], "chip", *alone.colnames[-2:]]
        for column in ("x_centroid", "snr", "daofind_mag", "p_value"):
            assert_allclose(rows[column], alone[column], rtol=1e-6)
        assert rows["sky_centroid"].separation(alone["sky_centroid"]).arcsec.max() < 1e-4


def test_the_number_of_false_rows_is_for_the_whole_file(command):
    rng = np.random.default_rng(0)
    save("a.fits", *(hdu(f"C{n}", rng.normal(0, n, (100 * n, 200))) for n in range(1, 5)))
    catalog, _ = found(
        command, "a.fits", "--fwhm=3", "--hdu=all", "--n-spurious=100", "--no-shape-cuts"
    )
    assert catalog.meta["n_spurious_expected"] == pytest.approx(100, rel=1e-3)
    assert len(catalog) == pytest.approx(100, abs=30)
    assert np.sum(catalog["chip"] == "C4") == pytest.approx(40, abs=19)
    assert 90 < catalog["n_spurious"].max() <= 100
    assert (catalog.meta["area"], catalog.meta["settings"]["snr"]) == (200_000, None)
    assert len(found(command, "a.fits", "--fwhm=3", "--hdu=all", "--fdr=0.01")[0]) == 0


def test_chips_without_stars_or_pixels(command):
    save(
        "a.fits", hdu("A", pixels(0)), hdu("B", pixels()), hdu("C", np.full(SHAPE, np.nan), **CARDS)
    )
    outcome = command("find", "a.fits", "--hdu", "all", "--fdr", 0.001)
    assert "chip A, B has no WCS" in outcome.err
    catalog = read_catalog("a_sources.ecsv")
    assert list(catalog["chip"]) == ["B"] * 3
    assert catalog.meta["chips"]["A"]["fwhm"] == pytest.approx(3, rel=0.15)


def test_masks_and_errors_go_with_their_chips(command):
    save("q.fits", hdu("N4", TOP), hdu("S29", 0 * TOP), PRODTYPE="dqmask")
    save("e.fits", hdu("S29", np.ones(SHAPE)), hdu("N4", np.full(SHAPE, 3.0)))
    options = [two_chips(), "--fwhm", 3, "--mask", "q.fits", "--error", "e.fits"]
    catalog, _ = found(command, *options, "--hdu", "N4")
    expected = NeymanPearsonFinder(fwhm=3)(pixels(seed=1), TOP, error=3.0)
    assert_allclose(catalog["snr"], expected["snr"], rtol=1e-4)
    catalog, _ = found(command, *options, "--hdu", "all")
    assert list(catalog["chip"]) == ["S29"] * 3 + ["N4"] * 2
    assert_allclose(catalog["snr"][3:], expected["snr"], rtol=1e-4)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ([("SCI", {"EXTVER": 1}), ("SCI", {"EXTVER": 2})], [("DQ", {"EXTVER": 2}), ("DQ", {})]),
        (
            [("A", {"CCDNUM": 1}), ("B", {"CCDNUM": 2})],
            [("C", {"CCDNUM": 2}), ("D", {"CCDNUM": 1})],
        ),
        ([("A.SCI", {}), ("B.SCI", {})], [("B.DQ", {}), ("A.DQ", {}), ("B.SCI", {})]),
        ([("A", {}), ("B", {})], [(None, {})]),
    ],
)
def test_ways_to_tell_a_chip(command, image, mask):
    save("a.fits", *(hdu(name, pixels(), **cards) for name, cards in image))
    save("m.fits", *(hdu(name, TOP * (n == 0), **cards) for n, (name, cards) in enumerate(mask)))
    assert len(found(command, "a.fits", "--fwhm=3", "--hdu=2", "--mask=m.fits")[0]) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            "--hdu N4 --mask others.fits",
            "no plane that is named for HDU 2 (N4); it has HDU S29, S30",
        ),
        ("--hdu N4 --error one.fits", "no plane that is named for HDU 2 (N4)"),
        ("--hdu all --mask plain.fits", "not a plane for each of the 2 chips"),
        ("--hdu all --positions xy.txt", "is in pixels"),
        ("--hdu N4 --error flags.fits", "holds flags"),
        ("--hdu N4 --mask weights.fits", "holds a weight map"),
        ("--hdu N4 --error seconds.fits", "--error-kind"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(command, arguments, words):
    save("others.fits", hdu("S29", TOP), hdu("S30", TOP))
    save("one.fits", hdu("S29", TOP))
    save("flags.fits", hdu("DQ", TOP))
    save("weights.fits", hdu("WHT", TOP))
    save_image("plain.fits", TOP)
    save_image("seconds.fits", np.full(SHAPE, 900.0))
    Path("xy.txt").write_text("1 2\n")
    command("find", two_chips(), "--fwhm=3", *arguments.split()).assert_refused(words)


RMS = np.broadcast_to(np.linspace(3, 9, SHAPE[1]), SHAPE)
UNEVEN = add_sources(RMS * np.random.default_rng(0).normal(size=SHAPE), *STARS.T, 200, 3.0)


@pytest.mark.parametrize(
    ("name", "values", "cards", "guessed"),
    [
        ("act_f150_ivar.fits", RMS**-2, {}, False),
        ("coadd.weight.fits", 7e3 * RMS**-2, {}, False),
        ("e.fits", 1e-6 * RMS**-2, {"BUNIT": "nK-2"}, False),
        ("e.fits", RMS**2, {"BUNIT": "uK^2"}, False),
        ("e.fits", RMS**-2, {"PRODTYPE": "wtmap", "BUNIT": "uK"}, False),
        ("e.fits", RMS**2, {"EXTNAME": "VARIANCE"}, False),
        ("stk.g.unconv.wt.fits", RMS**2, {"PSCAMERA": "GPC1"}, False),
        ("e.fits", RMS, {}, False),
        ("weight.fits", RMS, {}, False),
        ("e.fits", RMS**-2, {"BUNIT": "uK"}, True),
        ("e.fits", RMS**2, {}, True),
        ("e.fits", 200 * RMS**-2, {}, True),
    ],
)
def test_weights_and_variances_are_never_taken_for_an_rms(command, name, values, cards, guessed):
    save_image(name, np.array(values), **cards)
    outcome = command("find", save_image("a.fits", UNEVEN, BUNIT="uK"), "--fwhm=3", "--error", name)
    assert ("--error-kind" in outcome.err) == bool(outcome.err) == guessed
    expected = NeymanPearsonFinder(fwhm=3)(UNEVEN, error=RMS)
    assert_allclose(read_catalog("a_sources.ecsv")["snr"], expected["snr"], rtol=0.06)


def test_the_kind_of_error_can_be_stated(command):
    save_image("ivar.fits", np.full(SHAPE, 9.0))
    catalog, _ = found(
        command, save_image(), "--fwhm=3", "--error=ivar.fits", "--error-kind=variance"
    )
    assert_allclose(catalog["snr"], NeymanPearsonFinder(fwhm=3)(pixels(), error=3.0)["snr"], 1e-4)


def test_flags_that_mark_sources_do_not_hide_them(command):
    marks = (pixels() > 5).astype("i4")
    source = {"HIERARCH MP_SOURCE": 21, "MP_HOT": 10}
    planes = hdu("FLAGS", marks << 21, **source), hdu("VARIANCE", np.ones(SHAPE))
    save("spherex.fits", hdu("IMAGE", pixels()), *planes, hdu("ZODI", np.ones(SHAPE)))
    assert_allclose(xy(found(command, "spherex.fits")[0]), STARS, atol=0.15)
    save_image("stk.mask.fits", (marks << 12) | (TOP * 8), PSCAMERA="GPC1")
    assert len(found(command, save_image(), "--fwhm=3", "--mask=stk.mask.fits")[0]) == 2
    assert len(found(command, "a.fits", "--fwhm=3", "--mask=spherex.fits")[0]) == 3


def test_positions_on_all_chips(command):
    skies = [WCS(CARDS | {"CRVAL1": ra}).pixel_to_world_values(60, 70) for ra in (31.0, 99.0, 30.0)]
    np.savetxt("p.txt", skies, header="ra dec")
    outcome = command("find", two_chips(), "--fwhm=3", "--hdu=all", "--positions=p.txt")
    assert "left out 1 position" in outcome.err
    catalog = read_catalog("a_sources.ecsv")
    assert catalog["id", "chip"].as_array().tolist() == [(3, "S29"), (1, "N4")]
    assert_allclose(catalog["amplitude"], 40, atol=2)
    np.savetxt("p.txt", skies[:1], header="ra dec")
    assert list(found(command, "a.fits", "--hdu=all", "--positions=p.txt")[0]["chip"]) == ["N4"]


def test_positions_get_a_row_whatever_is_there(command):
    y, x = np.indices(SHAPE)
    image = pixels(0) + 300 * 2 ** (-4 * (((x - 30) / 9) ** 2 + ((y - 30) / 3) ** 2))
    image[60:90, 60:90] = np.nan
    np.savetxt("p.txt", [(30, 30), (75, 75), (0, 0), (30, 30)])
    catalog, _ = found(command, save_image("a.fits", image), "--fwhm=3", "--positions=p.txt")
    assert_array_equal(catalog["id"], [1, 2, 3, 4])


def test_the_spitzer_catalogue_as_positions(command, real_data):
    image, listed = (
        real_data / "images" / f"spitzer_example_{n}" for n in ("image.fits", "catalog.xml")
    )
    assert len(found(command, image, "--positions", listed)[0]) == 224
