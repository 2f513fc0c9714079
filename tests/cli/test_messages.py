"""The command speaks of its own options, and blames a file only for that file's faults."""

import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.exceptions import AstropyDeprecationWarning

from astropeaks.cli.wording import in_options
from astropeaks.detection import selection
from astropeaks.io import images, read_catalog
from tests.cli.files import CAPS, CARDS, pixels, save_image, save_map, sky_values

LIBRARY_WORDS = re.compile(r"inspect|xycoords|\w+Profile|Finder|\bu\.|\w='|n_spurious|galactic_cut")


@pytest.mark.parametrize(
    "option", ["--residual=R.fits", "--plot=a.png", "--psf-file=p.fits", "--hdu=all"]
)
def test_several_sizes_are_refused_in_the_commands_words(command, option):
    outcome = command("find", save_image(), "--profile", "beta:1,2", option)
    outcome.assert_refused(option.split("=")[0], "one size in --profile", status=2)
    assert not LIBRARY_WORDS.search(outcome.err)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a.fits --fwhm=500", "--fwhm must lie"),
        ("a.fits --fwhm=2arcsec", "--fwhm is an angle"),
        ("a.fits --fwhm=3 --n-spurious=1e9", "--n-spurious 1e+09 is more"),
        ("a.fits --fwhm=3 --frequency=100", "--unit uK"),
        ("a.fits --fwhm=3 --polarization", "--polarization needs"),
        ("a.fits --fwhm=3 --profile=beta:2arcmin", "--profile beta:2.0arcmin is an angle"),
        ("a.fits --fwhm=3 --profile=gnfw:1e6", "--profile gnfw:1000000.0 reaches"),
        ("map.fits --fwhm=2deg --profile=beta:2", "--profile beta:2.0 must be an angle"),
        ("map.fits --fwhm=20deg", "(--fwhm)"),
        ("a.fits b.fits --combine --fwhm=3 --sed=1e3", "--sed must be"),
        ("a.fits b.fits --combine --fwhm=3 --sed=sz", "for --sed sz"),
        ("a.fits b.fits --combine --fwhm=3 --sed=1,2,3", "--sed has 3"),
        ("a.fits b.fits --combine --fwhm=0.1,100", "--fwhm must differ"),
        ("a.fits b.fits --combine --fwhm=3 --galactic-cut=10", "--galactic-cut is for"),
        ("a.fits map.fits --combine --fwhm=2deg", "with the package reproject"),
    ],
)
def test_a_refusal_names_the_option(command, arguments, words):
    save_image(), save_image("b.fits", pixels(seed=1)), save_map("map.fits", sky_values())
    outcome = command("find", *arguments.split())
    outcome.assert_refused(words)
    assert not LIBRARY_WORDS.search(outcome.err)


@pytest.mark.parametrize("name", ["n_spurious.fits", "runs/fdr/a.fits", "my_fdr", "fdr-2.fits"])
def test_a_files_name_is_not_reworded(name):
    assert in_options(f"{name}: no such file") == f"{name}: no such file"


def test_a_note_names_the_option(command):
    save_map("map.fits", sky_values(), column_units="uK")
    assert "give --frequency to get Jy" in command("find", "map.fits", *CAPS).out


def test_a_doubted_error_file_names_the_option(command):
    save_image("rms.fits", np.full(pixels().shape, 0.01))
    outcome = command("find", save_image(), "--fwhm=3", "--error=rms.fits")
    assert (outcome.status, outcome.err.count("\n")) == (0, 1)
    assert "times the scatter of the pixels" in outcome.err
    assert "--error-kind" in outcome.err


@pytest.mark.parametrize(
    "fault",
    [
        EOFError("Ran out of input"),
        pickle.UnpicklingError("pickle data was truncated"),
        ValueError("zero-size array"),
        PermissionError(13, "Permission denied", "/cache/loop.nbi"),
    ],
    ids=lambda fault: type(fault).__name__,
)
def test_a_fault_of_ours_does_not_name_the_file(command, monkeypatch, fault):
    def fail(*_):
        raise fault

    monkeypatch.setattr(selection, "search_image", fail)
    for options in ([], ["--hdu=all"]):
        outcome = command("find", save_image(f"a{len(options)}.fits"), "--fwhm=3", *options)
        outcome.assert_refused("a fault of astropeaks", type(fault).__name__, "ASTROPEAKS_DEBUG")
        assert ".fits" not in outcome.err


def test_a_slip_of_the_reader_does_not_name_the_file(command, monkeypatch):
    monkeypatch.setattr(images, "header_unit", None)
    outcome = command("find", save_image(), "--fwhm=3")
    outcome.assert_refused("a fault of astropeaks", "TypeError")
    assert "a.fits" not in outcome.err


def test_a_fault_of_the_file_names_it(command):
    Path("cut.fits").write_bytes(Path(save_image()).read_bytes()[:9000])
    command("find", "cut.fits").assert_refused("error: cut.fits: truncated")
    command("find", save_image("flat.fits", np.ones((50, 50)))).assert_refused("error: flat.fits: ")


@pytest.mark.parametrize(
    "category",
    [
        DeprecationWarning,
        FutureWarning,
        AstropyDeprecationWarning,
        np.exceptions.VisibleDeprecationWarning,
    ],
)
def test_deprecations_are_not_passed_on(command, monkeypatch, category):
    search = selection.search_image

    def deprecated(*arguments):
        warnings.warn("this will change", category, stacklevel=1)
        return search(*arguments)

    monkeypatch.setattr(selection, "search_image", deprecated)
    outcome = command("find", save_image(), "--fwhm=3")
    assert (outcome.status, outcome.err) == (0, "")


@pytest.mark.parametrize("second", [CARDS, {}], ids=["both on the sky", "one on the sky"])
def test_janskys_of_several_chips(command, second):
    chips = [
        fits.ImageHDU(pixels(seed=n), fits.Header(cards | {"BUNIT": "MJy/sr"}), f"SCI{n}")
        for n, cards in enumerate([CARDS, second])
    ]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("a.fits")
    assert command("find", "a.fits", "--fwhm=3", "--hdu=all").status == 0
    added = ["flux_density", "flux_density_err"] * bool(second)
    last = ["aperture_flux_err", "chip", "relative_size", "relative_size_err", *added]
    assert read_catalog("a_sources.ecsv").colnames[-len(last) :] == last
