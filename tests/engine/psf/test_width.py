import numpy as np
import pytest
from astropy.io import fits

from astropeaks import NeymanPearsonFinder
from astropeaks.detection.observation import unpack
from astropeaks.engine.psf.width import measure_fwhm
from astropeaks.simulation import gaussian_field
from tests.detection.starfields import draw, field, found, gaussian, moffat, noise


def measured(image, mask=None):
    return measure_fwhm(unpack(image, mask, None, None).image)


def scene(kind, fwhm):
    rng = np.random.default_rng(round(10 * fwhm))
    size = int(max(200, 30 * fwhm))
    shape, sky, profile = (size, size), noise((size, size), rng), gaussian(fwhm)
    amplitudes, one_sigma = 10 ** rng.uniform(0.7, 2.5, 20), 1.33 / fwhm
    if kind == "single":
        amplitudes = [50 * one_sigma]
    elif kind == "crowded":
        amplitudes = 5 * rng.random(int((size / fwhm) ** 2 / 15)) ** -0.9
    elif kind == "faint":
        amplitudes = rng.uniform(5, 14, 40) * one_sigma
    elif kind == "saturated":
        amplitudes = 10 ** rng.uniform(1, 4, 20)
    elif kind == "moffat":
        profile = moffat(fwhm)
    elif kind == "smoothed":
        sky = noise(shape, rng, fwhm / 2.355)
    elif kind == "red":
        sky = gaussian_field(shape, lambda q: 1 + (q * fwhm / 2) ** -3, rng=rng)
    elif kind == "hot pixels":
        sky.flat[rng.integers(0, sky.size, 200)] += 10 ** rng.uniform(1, 3, 200)
    elif kind == "noiseless":
        sky *= 0
    elif kind == "galaxies":
        for amplitude in 10 ** rng.uniform(0.5, 2, 30):
            galaxy = gaussian(fwhm * rng.uniform(1.4, 4), rng.uniform(0.7, 1), rng.uniform(0, 180))
            sky += draw(shape, rng.uniform(0, size, (1, 2)), amplitude, galaxy, 8 * fwhm)
    positions = rng.uniform(2 * fwhm, size - 2 * fwhm, (len(amplitudes), 2))
    image = sky + draw(shape, positions, amplitudes, profile, (8 if kind == "moffat" else 3) * fwhm)
    return np.minimum(image, 300) if kind == "saturated" else image


KINDS = "sparse,single,crowded,faint,saturated,moffat,smoothed,red,hot pixels,noiseless,galaxies"


@pytest.mark.parametrize("fwhm", [1.5, 4.0, 15.0])
@pytest.mark.parametrize("kind", KINDS.split(","))
def test_width_is_within_15_percent(kind, fwhm):
    assert measured(scene(kind, fwhm)) == pytest.approx(fwhm, rel=0.15)


def test_very_wide_stars():
    image = draw((500, 500), [(150, 200), (350, 330)], 5, gaussian(60), 200)
    assert measured(image + noise(image.shape, np.random.default_rng(0))) == pytest.approx(60, 0.1)


def test_a_star_in_the_corner_of_a_large_image_is_enough():
    image = noise((200, 1600), np.random.default_rng(0))
    image += draw(image.shape, [(1560, 30)], 50, gaussian(4))
    assert measured(image) == pytest.approx(4, rel=0.1)


def test_masked_sources_have_no_say():
    image = np.hstack([field(profile=gaussian(2))[0], field(profile=gaussian(5))[0]])
    mask = np.zeros(image.shape, bool)
    mask[:, :160] = True
    assert measured(image, mask) == pytest.approx(5, rel=0.05)
    assert measured(np.where(mask, image, np.nan)) == pytest.approx(2, rel=0.05)


def starless(kind):
    rng = np.random.default_rng(3)
    image, (y, x) = noise((200, 200), rng), np.indices((200, 200))
    return {
        "white": image,
        "smoothed": noise(image.shape, rng, 2),
        "red": gaussian_field(image.shape, lambda q: q**-3.0, rng=rng),
        "hot pixels": image + 50 * (rng.random(image.shape) < 0.003),
        "step in the noise": image * np.where(x > 140, 3, 1),
        "step in the sky": image + 50 * (x > 90),
        "bad row": image + 30 * (y == 70),
        "mostly filled": image * (y > 140),
        "sparse counts": rng.poisson(0.05, image.shape),
        "holes": -field()[0],
        "gradient": x + 0.3 * y,
        "zeros": 0 * image,
        "blank": np.nan * image,
        "tiny": image[:4, :4],
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("white", "smoothed", "red", "hot pixels", "step in the noise", "step in the sky"),
        *(
            "bad row",
            "mostly filled",
            "sparse counts",
            "holes",
            "gradient",
            "zeros",
            "blank",
            "tiny",
        ),
    ],
)
def test_fwhm_is_asked_for_without_stars(kind):
    with pytest.raises(ValueError, match="give fwhm"):
        NeymanPearsonFinder()(starless(kind))


def test_the_finder_uses_and_reports_the_width():
    image, positions = field(profile=gaussian(6, 0.5, 30))
    table = NeymanPearsonFinder(ratio=0.5, theta=30)(image)
    assert table.meta["fwhm"] == pytest.approx(6, rel=0.05)
    assert table.meta["fwhm_origin"] == "measured"
    assert found(table, positions).all()


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("spitzer_example_image.fits", 1.55, 2.05),
        ("M6707HH.fits", 1.8, 2.4),
        ("M51.fits", 2.2, 3.4),
        ("galaxies.fits", 2.0, 3.1),
        ("1904-66_SIN.fits", 3.2, 4.0),
        ("hspirepsw1342201248_20pxmp.fits.gz", 2.6, 3.4),
    ],
)
def test_real_images(real_data, name, low, high):
    assert low < measured(np.squeeze(fits.getdata(real_data / "images" / name))) < high
