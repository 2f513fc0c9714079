import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks import HealpixFinder, MexicanHat2DKernel, NeymanPearsonFinder
from astropeaks.simulation import (
    add_sources,
    add_sources_to_map,
    check_reliability,
    gaussian_field,
    simulate_sky,
)

SHAPE = (700, 700)
FINDER = NeymanPearsonFinder(fwhm=3.0, n_spurious=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("spectrum", "kernel"),
    [(1.0, None), (lambda q: 1 + (q / 0.5) ** -3, None), (1.0, MexicanHat2DKernel(3.0))],
    ids=["white", "red", "Mexican hat"],
)
def test_a_gaussian_background_with_sources_passes(spectrum, kernel):
    rng = np.random.default_rng(1)
    noise = gaussian_field(SHAPE, spectrum, rng=rng, periodic=False)
    image = add_sources(noise, *rng.uniform(0, 699, (2, 150)), np.geomspace(10, 1000, 150), 3.0)
    finder = NeymanPearsonFinder(fwhm=3.0, n_spurious=40, kernel=kernel)
    result = check_reliability(finder.inspect(image))
    assert result.holds
    assert result.table["agree"].all()
    assert result.n_predicted == pytest.approx(40)
    assert result.n_negative == pytest.approx(40, abs=3 * 40**0.5)
    assert result.n_sources == pytest.approx(190, abs=3 * 40**0.5)
    assert "holds" in repr(result)
    assert "holds" in result._repr_html_()


def patchy(rng):
    level = gaussian_field(SHAPE, lambda q: np.exp(-16 * q**2), rng=rng)
    return rng.normal(size=SHAPE) * np.exp(0.5 * level / level.std())


def cirrus(rng):
    field = gaussian_field(SHAPE, lambda q: q**-2.7, rng=rng)
    return rng.normal(size=SHAPE) + 30 * np.exp(field / field.std())


def faint_cirrus(rng):
    field = gaussian_field(SHAPE, lambda q: q**-2.7, rng=rng, periodic=False)
    return rng.normal(size=SHAPE) + 2 * np.exp(field / field.std())


@pytest.mark.parametrize(
    ("background", "reason"),
    [(patchy, "to hold"), (cirrus, "to hold"), (faint_cirrus, "knots|skewed")],
)
def test_the_user_is_told_when_the_prediction_fails(background, reason):
    inspection = FINDER.inspect(background(np.random.default_rng(2)))
    with pytest.warns(AstropyUserWarning, match=f"too far from Gaussian.*({reason})"):
        result = check_reliability(inspection)
    assert not result.holds
    # There are no sources, so the peaks of one sign or the other show that it is deserved.
    assert max(result.n_sources, result.n_negative) > 2 * result.n_predicted


@pytest.mark.parametrize(
    "image",
    [
        gaussian_field((40, 40), rng=1),
        np.full((200, 200), np.nan),
        add_sources(np.zeros((200, 200)), 90, 90, 5, 3.0),
    ],
    ids=["small", "masked", "noiseless"],
)
def test_data_that_cannot_tell_do_not_pass(image):
    with pytest.warns(AstropyUserWarning, match="too little noise"):
        assert not check_reliability(NeymanPearsonFinder(fwhm=3.0).inspect(image)).holds


@pytest.mark.parametrize("nest", [None, False, True], ids=["image", "ring", "nested"])
def test_faint_rows_that_follow_the_diffuse_emission_are_noticed(nest):
    rng = np.random.default_rng(3)
    if nest is None:
        image = gaussian_field((400, 400), rng=rng) + 0.02 * np.arange(400)
        x, y = np.meshgrid([370, 388], np.arange(10, 400, 25))
        inspection = FINDER.inspect(add_sources(image, x, y, 2.6, 3.0))
    else:
        healpy = pytest.importorskip("healpy")
        height = healpy.pix2vec(128, np.arange(12 * 128**2), nest=nest)[2]
        lon, lat = np.meshgrid(np.arange(0, 360, 24), [76, 81])
        stars = SkyCoord(lon.ravel(), lat.ravel(), unit="deg", frame="galactic")
        sky = rng.normal(size=height.size) + 20 * height
        sky = add_sources_to_map(sky, stars, 1.7e-3, fwhm=1.2 * u.deg, nest=nest)
        inspection = HealpixFinder(1.2 * u.deg).inspect(sky, nest=nest, galactic_cut=55 * u.deg)
    with pytest.warns(AstropyUserWarning, match="brightest 10%"):
        assert not check_reliability(inspection).holds


def test_a_catalogue_is_refused():
    with pytest.raises(TypeError, match=r"finder\.inspect.*a catalogue"):
        check_reliability(FINDER.inspect(gaussian_field((64, 64), rng=1)).catalog())


def test_a_simulated_sky_passes():
    pytest.importorskip("healpy")
    sky = simulate_sky(30, nside=256, n_sources=200, flux_range=(1, 20) * u.Jy, rng=1)
    finder = HealpixFinder(sky.fwhm, n_spurious=50)
    result = check_reliability(finder.inspect(sky.map, galactic_cut=55 * u.deg))
    assert result.holds
    assert result.n_negative == pytest.approx(50, abs=3 * 50**0.5)


def test_the_galactic_plane_of_wmap_fails(real_data):
    pytest.importorskip("healpy")
    path = real_data / "sky" / "wmap_band_smth_imap_r7_9yr_K_v5.fits"
    with pytest.warns(AstropyUserWarning, match="too far from Gaussian"):
        assert not check_reliability(HealpixFinder(1 * u.deg).inspect(path)).holds
