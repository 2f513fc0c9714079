import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import NDData
from photutils.psf import CircularGaussianPSF, IterativePSFPhotometry, PSFPhotometry, SourceGrouper
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from tests.detection.starfields import draw, field, gaussian, noise

MODEL = CircularGaussianPSF(fwhm=3)
AREA = np.pi * 9 / np.log(16)


def distances(photometry, positions):
    return cKDTree(np.column_stack([photometry["x_fit"], photometry["y_fit"]])).query(positions)[0]


@pytest.mark.parametrize("wrap", [np.asarray, lambda a: a * u.Jy, lambda a: NDData(a, unit="Jy")])
def test_psf_photometry_of_stars_too_faint_for_daofind(wrap):
    image, positions = field(amplitudes=(4, 4))
    finder = NeymanPearsonFinder(5, 3)
    photometry = PSFPhotometry(MODEL, 7, finder=finder, aperture_radius=4)(wrap(image))
    assert len(photometry) == len(positions)
    assert distances(photometry, positions).max() < 1
    # Each flux is good to 11%, and their mean to 2.5%.
    assert np.mean(np.asarray(photometry["flux_fit"])) == pytest.approx(4 * AREA, rel=0.08)


@pytest.mark.parametrize("mode", ["new", "all"])
def test_iterative_photometry_adds_nothing_to_a_clean_residual(mode):
    image, positions = field(amplitudes=(10, 2000))
    options = {"grouper": SourceGrouper(6), "aperture_radius": 4, "mode": mode, "sub_shape": 21}
    photometry = IterativePSFPhotometry(MODEL, 7, NeymanPearsonFinder(5, 3), **options)(image)
    assert list(photometry["iter_detected"]) == [1] * len(positions)


def test_iterative_photometry_finds_a_hidden_companion():
    positions = np.array([(30.2, 30.1), (33.4, 31.0)])
    image = draw((64, 64), positions, [1000, 25], gaussian(3))
    image += noise(image.shape, np.random.default_rng(0))
    options = {"grouper": SourceGrouper(8), "aperture_radius": 4, "mode": "all", "sub_shape": 21}
    photometry = IterativePSFPhotometry(MODEL, 7, NeymanPearsonFinder(5, 3), **options)(image)
    assert len(photometry) == 2
    assert distances(photometry, positions).max() < 0.2
