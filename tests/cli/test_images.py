import bz2
import gzip
import mmap
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from astropeaks import NeymanPearsonFinder
from astropeaks.detection import selection
from astropeaks.io import read_catalog, read_image
from astropeaks.simulation import add_sources
from tests.cli.files import CARDS, STARS, pixels, save_image, xy


def found(command, *arguments):
    outcome = command("find", *arguments, "-o", "out.ecsv", "--overwrite")
    assert (outcome.status, outcome.err) == (0, "")
    return read_catalog("out.ecsv"), outcome.out


def test_a_file_needs_no_option(command):
    outcome = command("find", save_image("Cœur de l'été.FIT", **CARDS))
    assert (outcome.status, outcome.err) == (0, "")
    for words in ("HDU 0", "128 × 96", "measured from the stars", "Found 3 sources"):
        assert words in outcome.out
    catalog = read_catalog("Cœur de l'été_sources.ecsv")
    assert_allclose(xy(catalog), STARS, atol=0.15)
    assert catalog.meta["fwhm"] == pytest.approx(3, rel=0.15)
    assert catalog.meta["input"] == {"file": "Cœur de l'été.FIT"}
    assert (
        catalog["sky_centroid"].separation(WCS(CARDS).pixel_to_world(*STARS.T)).arcsec.max() < 0.2
    )


@pytest.mark.parametrize(
    "criterion", [{"snr": 3.5}, {"n_spurious": 5}, {"fdr": 0.6}, {"spurious_density": 1e-3}]
)
def test_each_criterion_gives_the_finders_catalogue(command, criterion):
    ((name, value),) = criterion.items()
    catalog, _ = found(command, save_image(), "--fwhm=3", f"--{name.replace('_', '-')}={value}")
    assert_array_equal(xy(catalog), xy(NeymanPearsonFinder(fwhm=3, **criterion)(pixels())))
    assert catalog.meta["settings"][name] == value


@pytest.mark.parametrize(
    "fwhm", ["3", "3px", "3arcsec", "0.05 arcmin", "0.05'", '3"', "8.333e-4deg"]
)
def test_widths_as_people_type_them(command, fwhm):
    catalog, _ = found(command, save_image(**CARDS), "--fwhm", fwhm)
    assert catalog.meta["fwhm"] == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_compressed_files(command, pack):
    Path("b.fits.gz").write_bytes(pack(Path(save_image()).read_bytes()))
    assert command("find", "b.fits.gz", "--fwhm", 3).status == 0
    assert_allclose(xy(read_catalog("b_sources.ecsv")), STARS, atol=0.15)


def test_extensions(command):
    flags = np.zeros((96, 128), "i2")
    flags[60:80, 50:70] = 4
    parts = [("SCI", pixels(0), 1), ("SCI", pixels(), 2), ("DQ", flags, 2)]
    hdus = [fits.CompImageHDU(data, fits.Header({"EXTVER": v}), name) for name, data, v in parts]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits")
    out = command("find", "a.fits", "--fwhm", 3).out
    assert len(read_catalog("a_sources.ecsv")) == 0
    assert "HDU 1 (SCI)" in out
    assert "Not read: the images in HDU 2" in out
    catalog, out = found(command, "a.fits", "--fwhm", 3, "--hdu", "sci,2")
    assert_allclose(xy(catalog), STARS[:2], atol=0.15)
    assert "Left out 400 pixels" in out
    assert len(found(command, "a.fits", "--fwhm", 3, "--hdu", 2, "--data-only")[0]) == 3


@pytest.mark.parametrize("weight", [1e-6, 1e6])
def test_weights_have_any_scale(command, weight):
    weights = fits.ImageHDU(np.full((96, 128), weight, "f4"), name="WHT")
    catalog, _ = found(command, save_image("a.fits", pixels(), weights), "--fwhm", 3)
    assert_allclose(catalog["snr"], NeymanPearsonFinder(fwhm=3)(pixels())["snr"], rtol=0.03)


def test_a_radio_image_has_its_beam_and_janskys(command):
    beam = {"BMAJ": 3 / 3600, "BMIN": 3 / 3600, "BPA": 0.0, "BUNIT": "JY/BEAM"}
    catalog, out = found(command, save_image("a", pixels()[None, None], **CARDS, **beam))
    assert "3 pixels, from the header's beam" in out
    assert u.allclose(catalog["psf_flux"], 40 * u.Jy, atol=2 * u.Jy)


def test_a_broken_header_costs_one_line_warnings(command):
    outcome = command("find", save_image(**CARDS | {"CDELT1": 0.0}, BUNIT="widgets"), "--fwhm", 3)
    lines = outcome.err.splitlines()
    assert [line[:28] for line in lines] == ["astropeaks: warning: a.fits:"] * 2
    assert (outcome.status, len(read_catalog("a_sources.ecsv"))) == (0, 3)


def test_mask(command):
    mask = np.zeros((96, 128), "u1")
    mask[50:] = 1
    catalog, out = found(command, save_image(), "--fwhm", 3, "--mask", save_image("m", mask))
    assert_allclose(xy(catalog), STARS[:2], atol=0.15)
    assert "5,888 pixels (47.9%)" in out
    inverted = command("find", "a.fits", "--fwhm", 3, "--mask", save_image("n", 1 - mask))
    assert "0 must mark what is kept" in inverted.err


def test_error_file_is_converted(command):
    save_image("e", np.full((96, 128), 3000, "f4"), BUNIT="mJy")
    catalog, _ = found(command, save_image(BUNIT="Jy"), "--fwhm", 3, "--error", "e")
    expected = NeymanPearsonFinder(fwhm=3)(pixels(), error=3.0)
    assert_allclose(catalog["snr"], expected["snr"], rtol=1e-4)


@pytest.mark.parametrize("oversampling", [1, 3])
def test_psf(command, oversampling):
    half = 8 * oversampling
    psf = add_sources(np.zeros((2 * half + 1,) * 2), half, half, 1, 3.0 * oversampling)
    extra = ["--oversampling", oversampling] * (oversampling > 1)
    catalog, out = found(command, save_image(), "--psf", save_image("p", psf), *extra)
    assert "from the PSF" in out
    assert_allclose(catalog["amplitude"], 40, atol=2)


def test_shape_cuts_are_named_and_can_be_lifted(command):
    y, x = np.mgrid[-25:26, -25:26]
    save_image("a.fits", 100 * 2 ** (-4 * ((x / 9) ** 2 + (y / 3) ** 2)))
    assert "roundness" in command("find", "a.fits", "--fwhm", 3).err
    assert len(found(command, "a.fits", "--fwhm", 3, "--no-shape-cuts")[0]) >= 1


def test_spectrum(command):
    Path("s.csv").write_text("q;P\r\n0,1;100\r\n1;2\r\n4;1\r\n", encoding="utf-8-sig")
    catalog, _ = found(command, save_image(), "--fwhm", 3, "--spectrum", "s.csv")
    expected = NeymanPearsonFinder(fwhm=3, spectrum=([0.1, 1, 4], [100, 2, 1]))(pixels())
    assert_array_equal(catalog["snr"], expected["snr"])


def test_positions_keep_their_places_in_the_list(command):
    sky = WCS(CARDS).pixel_to_world([60, -500, 100], [70, 0, 70])
    np.savetxt("p.txt", np.c_[sky.ra.deg, sky.dec.deg], header="ra dec")
    outcome = command("find", save_image(**CARDS), "--fwhm", 3, "--positions", "p.txt")
    assert "left out 1 position of p.txt" in outcome.err
    catalog = read_catalog("a_sources.ecsv")
    assert list(catalog["id"]) == [1, 3]
    assert_allclose(catalog["amplitude"], [40, 0], atol=2)


def test_the_engine_gets_the_mapped_file_and_no_copy(command, monkeypatch):
    seen, search = [], selection.search_image
    monkeypatch.setattr(
        selection, "search_image", lambda *args, **kw: seen.append(args[0]) or search(*args, **kw)
    )
    found(command, save_image(BUNIT="Jy"), "--fwhm", 3)
    owner = seen[-1].data
    while isinstance(owner, np.ndarray):
        owner = owner.base
    assert isinstance(owner, mmap.mmap)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.fits", "missing.fits: no such file"),
        ("text.fits", "text.fits: not a FITS file"),
        ("short.fits", "short.fits: truncated"),
        ("cube.fits", "cube of shape (2, 96, 128)"),
        ("noise.fits", "give --fwhm"),
        ("a.fits --hdu 3", "a.fits: no HDU 3"),
        ("a.fits --fwhm 3arcsec", "no celestial WCS"),
        ("a.fits --fwhm 1e6", "fwhm must lie between"),
        ("a.fits --fwhm 3 --spurious-density 0.5", "largest possible"),
        ("a.fits --mask small.fits", "--mask small.fits has 5 × 4 pixels, and the image 128 × 96"),
        ("a.fits --mask missing.fits", "missing.fits: no such file"),
        ("a.fits --error noise.fits", "--error noise.fits is in K, and the image in Jy"),
        ("a.fits --psf small.fits", "psf must"),
        ("a.fits --spectrum text.fits", "text.fits: no rows of numbers"),
        ("a.fits --positions sky.txt", "has no WCS"),
        ("a.fits --galactic-cut 0", "--galactic-cut is for HEALPix maps"),
    ],
)
def test_bad_input_gets_one_line(command, arguments, words):
    Path("short.fits").write_bytes(Path(save_image(BUNIT="Jy")).read_bytes()[:9000])
    Path("text.fits").write_text("<html>Not Found</html>")
    Path("sky.txt").write_text("ra dec\n1 2\n")
    save_image("cube.fits", np.stack([pixels()] * 2))
    save_image("noise.fits", pixels(0), BUNIT="K")
    save_image("small.fits", np.ones((4, 5)))
    before = set(Path().iterdir())
    command("find", *arguments.split()).assert_refused(words)
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    "arguments",
    [
        "--fwhm=-3",
        "--fwhm=nan",
        "--fwhm=1e999",
        "--fwhm=3kg",
        "--snr=inf",
        "--fdr=1",
        "--workers=0",
        "--unit=widgets",
        "--galactic-cut=90",
        "--frequency=0",
        "--oversampling=2",
        "--snr=5 --fdr=0.1",
        "--fwhm=1deg --beam=b.txt",
        "--workers=2 --scheduler=tcp://127.0.0.1:1",
    ],
)
def test_bad_arguments_get_one_line(command, arguments):
    flags = [argument.partition("=")[0] for argument in arguments.split()]
    command("find", "a.fits", *arguments.split()).assert_refused(*flags, status=2)


def test_text_from_a_file_cannot_steer_the_terminal(command):
    command("find", "a\x1b[2J.fits").assert_refused(r"a\x1b[2J.fits")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("1904-66_SIN.fits", "from the header's beam"),
        ("M51.fits", "no WCS"),
        ("M6707HH.fits", "measured from the stars"),
        ("galaxies.fits", "measured from the stars"),
        ("hspirepsw1342201248_20pxmp.fits.gz", "The error map is HDU 2 (error)"),
        ("irac_ch2_flight.fits", "81 × 81"),
    ],
)
def test_real_images_need_no_option(command, real_data, name, words):
    path = real_data / "images" / name
    catalog, out = found(command, path)
    assert words in out
    assert len(catalog) > 0
    assert ("sky_centroid" in catalog.colnames) == (read_image(path).wcs is not None)
