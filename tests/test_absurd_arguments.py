"""An absurd argument is refused by its name, before memory is spent on it."""

import tracemalloc

import astropy.units as u
import numpy as np
import pytest

from astropeaks import (
    Band,
    BetaProfile,
    GNFWProfile,
    HealpixFinder,
    MexicanHat2DKernel,
    MultiBandFinder,
    NeymanPearsonFinder,
)
from astropeaks.filters.profiles import GaussianProfile, Profile
from astropeaks.simulation import add_sources, gaussian_field, measure_completeness, simulate_sky

IMAGES = np.random.default_rng(0).normal(size=(2, 96, 96))
SKY = np.random.default_rng(0).normal(size=12 * 64**2)
ELL = np.arange(300.0)


def flat(**arguments):
    return NeymanPearsonFinder(fwhm=3, **arguments)(IMAGES[0])


def bands(widths=(3, 3), **arguments):
    parts = zip(IMAGES, widths, [30, 857] * u.GHz, strict=True)
    return MultiBandFinder(**arguments)([Band(a, b, frequency=c) for a, b, c in parts])


def sphere(**arguments):
    return HealpixFinder(**arguments)(SKY)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("fwhm", lambda: bands((0.1, 100))),
        ("fwhm", lambda: NeymanPearsonFinder(fwhm=10**400)),
        ("fwhm", lambda: bands((3, 10**400))),
        ("snr", lambda: flat(snr=10**400)),
        ("snr", lambda: sphere(fwhm=2 * u.deg, snr=10**400)),
        ("gain", lambda: flat(gain=10**400)),
        ("n_spurious", lambda: flat(n_spurious=1e-320)),
        ("fdr", lambda: flat(fdr=1e-323)),
        ("sed", lambda: MultiBandFinder(sed=1e3)),
        ("sed", lambda: MultiBandFinder(seds=[0, -1e3])),
        ("sed", lambda: bands(sed=300)),
        ("beam", lambda: sphere(beam=np.r_[(-1) ** ELL, 0.1])),
        ("beam", lambda: sphere(beam=np.cos(ELL / 3))),
        ("beam", lambda: sphere(beam=np.r_[np.ones(10), np.full(290, -0.3)])),
        ("beam", lambda: sphere(beam=np.r_[1 + ELL, 0.1])),
        ("beam", lambda: sphere(beam=[1, 1e300, 0.1])),
        ("beam", lambda: sphere(beam=[[1, 2], [3]])),
        ("fwhm", lambda: sphere(fwhm=1e300 * u.deg)),
        ("fwhm", lambda: sphere(fwhm=100 * u.deg)),
        ("kernel", lambda: sphere(fwhm=2 * u.deg, kernel=MexicanHat2DKernel(90 * u.deg))),
        ("spectrum", lambda: flat(spectrum=lambda q: [1, 2])),
        ("psf", lambda: flat(psf=np.pad([[1e308]], 3))),
        ("profile", lambda: flat(profile=BetaProfile(2, cut=1e-300))),
        ("profile", lambda: flat(profile=GNFWProfile(5, alpha=1e-9))),
        ("profile", lambda: flat(profile=BetaProfile(60, cut=2))),
        ("shape", lambda: gaussian_field((10**6, 10**6), rng=0)),
        ("n_sources", lambda: simulate_sky(nside=16, n_sources=10**12, rng=0)),
        ("nside", lambda: simulate_sky(nside=16384, rng=0)),
        ("x, y", lambda: add_sources(IMAGES[0], [1, 2], [1, 2, 3], 1, 3)),
        ("n_per_flux", lambda: measure_completeness(flat, IMAGES[0], rng=0, n_per_flux=10**12)),
    ],
)
def test_it_is_refused_by_name(name, call):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"\b{name}\b"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_the_area_of_a_gaussian_needs_no_grid():
    profile = GaussianProfile(4.0, 0.4, 30.0)
    assert profile.area == pytest.approx(Profile.area.func(profile), rel=1e-6)
    assert GaussianProfile(100.0, 0.001).area == pytest.approx(11.33, abs=0.01)


def test_a_source_far_off_the_image_adds_nothing():
    assert not add_sources(np.zeros((9, 9)), [1e300, -1e300], 4, 1.0, 3.0).any()
