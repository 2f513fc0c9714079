from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from astropeaks import Flag
from astropeaks.io import read_catalog, read_map
from tests.cli.files import CAPS, NSIDE, SOURCES, save_image, save_map, sky_values

healpy = pytest.importorskip("healpy")

SIZE = 12 * NSIDE**2
NORTH = np.arange(SIZE) < SIZE // 2


@pytest.fixture(scope="module")
def values():
    return sky_values()


def found(command, *arguments):
    outcome = command("find", *arguments, "-o", "out.ecsv", "--overwrite")
    assert (outcome.status, outcome.err) == (0, "")
    return read_catalog("out.ecsv"), outcome.out


def matched(catalog):
    """Which of the sources the rows are."""
    index, distance, _ = catalog["sky_centroid"].match_to_catalog_sky(SOURCES)
    assert distance.deg.max() < 0.3
    return sorted(index)


def test_whatever_was_assumed_is_said(command, values):
    catalog, out = found(command, save_map("a.fits", values), *CAPS)
    assert matched(catalog) == [0, 1, 2]
    for words in ("taken to be Galactic", "no unit", "nside 64, RING", "beam of 120'"):
        assert words in out
        assert words in " ".join(catalog.meta["notes"])


def test_column_unit_frequency_and_beam_file(command, values):
    save_map("a.fits", [0 * values, values], column_names=["A", "B"], coord="G")
    np.savetxt("beam.txt", healpy.gauss_beam(np.radians(2), 400), header="B_l")
    options = "--column b --unit uK_CMB --frequency 100GHz --beam beam.txt --galactic-cut 70"
    catalog, out = found(command, "a.fits", *options.split())
    assert matched(catalog) == [0, 1, 2]
    assert np.all(abs(catalog["psf_flux"] - 100 * u.Jy) < 4 * catalog["psf_flux_err"])
    assert "taken to be" not in out


def test_frame(command, values):
    save_map("a.fits", values, coord="G")
    catalog, out = found(command, "a.fits", "--fwhm=2deg", "--frame=Equatorial", *keep(NORTH))
    assert "although the file says" in out
    assert_allclose(sorted(catalog["sky_centroid"].dec.deg), [80, 84], atol=0.3)


def keep(pixels):
    """A mask of the polar caps, at another nside and in another ordering than the map."""
    caps = abs(healpy.pix2vec(NSIDE, np.arange(SIZE))[2]) > 0.94
    return "--mask", save_map("mask.fits", healpy.ud_grade(1.0 * (pixels & caps), 32), nest=True)


def test_a_mask_keeps_its_ones(command, values):
    catalog, _ = found(command, save_map("a.fits", values), "--fwhm=2deg", *keep(~NORTH))
    assert matched(catalog) == [2]


@pytest.mark.parametrize("option", ["--hits", "--variance"])
def test_noise_files_follow_the_maps_ordering(command, values, option):
    save_map("noise.fits", np.where(NORTH, 4.0, 0), nest=True)
    catalog, _ = found(command, save_map("a.fits", values), *CAPS, option, "noise.fits")
    assert matched(catalog) == [0, 1]


def test_the_files_own_hits_can_be_ignored(command, values):
    save_map("a.fits", [values, 1.0 * NORTH], column_names=["TEMPERATURE", "N_OBS"])
    assert matched(found(command, "a.fits", *CAPS)[0]) == [0, 1]
    assert matched(found(command, "a.fits", *CAPS, "--data-only")[0]) == [0, 1, 2]


def test_limit_map_and_source_mask(command, values):
    save_map("a.fits", values, nest=True, coord="G", column_units="uK_CMB")
    options = "--frequency 100 --limit-map . --source-mask . --spurious-density 1e-6"
    catalog, _ = found(command, "a.fits", *CAPS, *options.split())
    assert catalog.meta["n_spurious_expected"] == pytest.approx(1e-6 * catalog.meta["area"], 0.01)
    sky = catalog["sky_centroid"]
    at_sources = healpy.ang2pix(NSIDE, sky.l.deg, sky.b.deg, lonlat=True)
    limit, mask = healpy.read_map("a_limit.fits"), healpy.read_map("a_mask.fits")
    expected = catalog.meta["snr_threshold"] * catalog["psf_flux_err"].to_value(u.Jy)
    assert_allclose(limit[at_sources], expected, rtol=0.15)
    assert limit[SIZE // 2] == pytest.approx(healpy.UNSEEN)
    assert_array_equal(mask[at_sources], 0)
    assert 0.99 < mask.mean() < 1
    written = read_map("a_limit.fits")
    assert (written.unit, written.frame, written.nest) == (u.Jy, "galactic", True)
    assert len(found(command, "a.fits", *CAPS, "--mask", "a_mask.fits")[0]) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a.fits", "give its width (--fwhm) or its window (--beam)"),
        ("a.fits --fwhm 7.3", "--fwhm is an angle, such as 7.3arcmin"),
        ("a.fits --fwhm 2deg --column Q", "no column 'Q'"),
        ("a.fits --fwhm 2deg --psf image.fits", "--psf is for images"),
        ("a.fits --fwhm 2deg --mask image.fits", "image.fits: holds no binary table"),
        ("a.fits --fwhm 2deg --mask a.fits", "not 0 to 1"),
        ("a.fits --fwhm 2deg --hits a.fits", "negative values"),
        ("a.fits --fwhm 2deg --variance coarse.fits", "has nside 1, and the map 64"),
        ("coarse.fits", "it is a mask"),
    ],
)
def test_bad_input_gets_one_line(command, values, arguments, words):
    save_map("a.fits", values)
    save_map("coarse.fits", np.arange(12.0) % 2)
    save_image("image.fits")
    command("find", *arguments.split()).assert_refused(words)
    assert not list(Path().glob("*.ecsv"))


def test_a_planck_map_needs_no_option(command, real_data):
    outcome = command(
        "find", real_data / "sky" / "HFI_SkyMap_100_128_R2.00_RING.fits", "-o", "a.vot"
    )
    assert "Planck 100 GHz" in outcome.out
    assert "narrower than a pixel" in outcome.err
    assert read_catalog("a.vot")["psf_flux"].unit == u.Jy


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("images/1904_comp.fits", "a catalogue of 51 rows"),
        ("images/spitzer_example_catalog.xml", "not a FITS file"),
        ("sky/Bl_T_R3.01_fullsky_143x143.fits", "only tables"),
        ("sky/COM_PCCS_030_R2.04.fits", "a catalogue of 1,560 rows"),
        ("sky/LFI_RIMO_R3.31.fits", "not a HEALPix map"),
        ("sky/wmap_band_smth_imap_r7_9yr_K_v5.fits", "--fwhm"),
        ("sky/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits", "--fwhm"),
        ("sky/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits", "it is a mask"),
    ],
)
def test_real_files_are_refused_for_a_true_reason(command, real_data, name, words):
    command("find", real_data / name).assert_refused(name, words)


def test_polarization_at_listed_positions(command, values):
    save_map("a.fits", [values, 0.3 * values, -0.4 * values], coord="G")
    Path("list.txt").write_text(f"l b\n{SOURCES[1].l.deg} {SOURCES[1].b.deg}\n10 0\n")
    options = "a.fits", *CAPS, "--positions", "list.txt", "--polarization"
    for extra, sign in (((), 1), (("--polarization-convention", "IAU"), -1)):
        outcome = command("find", *options, *extra, "-o", "out.fits", "--overwrite")
        assert outcome.status == 0
        assert "masked at 1 position" in outcome.err
        source, masked = read_catalog("out.fits")
        shares = [source[name] / source["psf_flux"] for name in ("q_flux", "u_flux")]
        assert_allclose(shares, [0.3, sign * 0.4], atol=0.02)
        assert masked["flags"] & Flag.MASKED
    save_map("i.fits", values)
    command("find", "i.fits", *CAPS, "--polarization").assert_refused("needs Q and U")


def test_holes(command, values):
    catalog, _ = found(command, save_map("a.fits", -values), *CAPS, "--sign", "-1")
    assert matched(catalog) == [0, 1, 2]
    assert np.all(catalog["psf_flux"] < 0)
