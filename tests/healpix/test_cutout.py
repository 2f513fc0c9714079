import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from photutils.centroids import centroid_2dg

from astropeaks.healpix import cut_patch
from astropeaks.healpix.geometry.gridding import Gridder

hp = pytest.importorskip("healpy")


def centres(nside, frame="galactic"):
    lon, lat = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    return SkyCoord(lon * u.deg, lat * u.deg, frame=frame)


def blob(where, source, fwhm):
    return np.exp(-4 * np.log(2) * (where.separation(source) / fwhm).to_value(u.one) ** 2)


@pytest.mark.parametrize("frame", ["galactic", "icrs", "barycentricmeanecliptic"])
@pytest.mark.parametrize(("lon", "lat"), [(0, 0), (200, 42), (0, 90), (70, 90), (10, -90)])
def test_the_wcs_puts_sources_where_they_are(frame, lon, lat):
    center = SkyCoord(lon * u.deg, lat * u.deg, frame=frame)
    source = center.directional_offset_by(50 * u.deg, 6 * u.deg)
    sky = blob(centres(48, frame), source, 6 * u.deg) * u.K
    patch = cut_patch(sky, center, (61, 101), pixel_size=0.5 * u.deg, frame=frame)
    assert patch.shape == (61, 101)
    assert patch.unit == u.K
    assert patch.wcs.pixel_to_world(*centroid_2dg(patch.data)).separation(source) < 0.03 * u.deg
    y, x = np.indices(patch.shape)
    expected = blob(patch.wcs.pixel_to_world(x, y), source, 6 * u.deg)
    np.testing.assert_allclose(patch.data, expected, atol=0.025)


def test_ring_and_nested_give_one_image():
    sky = np.random.default_rng(0).normal(size=12 * 32**2)
    center = SkyCoord(10 * u.deg, 50 * u.deg)
    nested = cut_patch(hp.reorder(sky, r2n=True), center, 20, nest=True)
    np.testing.assert_array_equal(cut_patch(sky, center, 20).data, nested.data)


@pytest.mark.parametrize("how", ["mask", "masked array", "unseen", "unseen from float32", "inf"])
def test_bad_pixels_never_leak(how):
    center = SkyCoord(0 * u.deg, 60 * u.deg, frame="galactic")
    hole = centres(32).separation(center) < 8 * u.deg
    under = {
        "unseen": hp.UNSEEN,
        "unseen from float32": float(np.float32(hp.UNSEEN)),
        "inf": np.inf,
    }
    sky = np.where(hole, under.get(how, 1e9), 1000.0)
    sky = np.ma.array(sky, mask=hole) if how == "masked array" else sky
    patch = cut_patch(sky, center, 21, mask=hole if how == "mask" else None)
    assert hole.sum() <= patch.mask.sum() < 1.5 * hole.sum()
    np.testing.assert_allclose(patch.data[~patch.mask], 1000, rtol=1e-5)


@pytest.mark.parametrize("pixels", [0.6, 1.0, 3.0])
@pytest.mark.parametrize("lat", [0, 65])
def test_a_wave_is_passed_as_the_transfer_function_says(pixels, lat):
    nside, step = 256, pixels * hp.nside2resol(256)
    ell = 0.3 * 2 * np.pi / max(step, hp.nside2resol(nside))
    center = SkyCoord(30 * u.deg, lat * u.deg, frame="galactic")
    axis = center.directional_offset_by(70 * u.deg, 90 * u.deg).cartesian.xyz.value
    sky = np.cos(ell * (axis @ hp.pix2vec(nside, np.arange(12 * nside**2))))
    patch = cut_patch(sky, center, 31, pixel_size=step * u.rad)
    y, x = np.indices(patch.shape)
    wave = np.cos(ell * np.tensordot(axis, patch.wcs.pixel_to_world(x, y).cartesian.xyz.value, 1))
    gain = (patch.data * wave).sum() / (wave**2).sum()
    assert gain == pytest.approx(Gridder(nside, step).transfer(np.array(ell)), rel=0.03)


def test_coarse_pixels_average_the_noise_down():
    sky = np.random.default_rng(1).normal(size=12 * 256**2)
    patch = cut_patch(
        sky, SkyCoord(0 * u.deg, 0 * u.deg), 40, pixel_size=4 * hp.nside2resol(256) * u.rad
    )
    assert 0.2 < patch.data.std() < 0.27


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"shape": 0}, ValueError, "shape must be"),
        ({"shape": (3.5, 4)}, ValueError, "shape must be"),
        ({"shape": 500}, ValueError, "from its centre"),
        ({"shape": 10**6}, ValueError, "past the limit"),
        ({"pixel_size": 3}, TypeError, "must be an angle"),
        ({"pixel_size": 1 * u.arcsec}, ValueError, "under 1/100"),
        ({"center": (1, 2)}, TypeError, "SkyCoord"),
        ({"center": SkyCoord([1, 2], [3, 4], unit="deg")}, ValueError, "one position"),
        ({"frame": "altaz"}, ValueError, "altaz"),
    ],
)
def test_refusals(change, error, message):
    arguments = {"center": SkyCoord(1, 2, unit="deg"), "shape": 9} | change
    with pytest.raises(error, match=message):
        cut_patch(np.zeros(12 * 16**2), **arguments)
