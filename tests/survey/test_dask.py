"""A cluster gives each finder the catalogue that one thread does."""

import astropy.units as u
import numpy as np
import pytest

from astropeaks import Band, HealpixFinder, MultiBandFinder
from tests.bands.band_images import lattice, noise, stars
from tests.detection.test_dask import LOOPBACK, distributed
from tests.healpix import skies


@pytest.fixture(scope="module")
def executor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with (
        distributed.LocalCluster(n_workers=1, local_directory=folder, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client.get_executor()


def assert_same(make, executor, *data, **options):
    here, there = (
        make(**how).inspect(*data, **options) for how in ({"workers": 1}, {"executor": executor})
    )
    ours, theirs = (one.catalog(snr=4, deboost=True) for one in (here, there))
    assert len(ours) > 1
    for name in set(ours.colnames) - {"sky_centroid"}:
        np.testing.assert_array_equal(ours[name], theirs[name])
    np.testing.assert_array_equal(here.detection_limit(), there.detection_limit())


def test_maps(executor):
    fwhm, cut = 3 * u.deg, {"galactic_cut": 74 * u.deg}
    light = skies.gaussians(64, skies.galactic([0, 170], [80, -84]), 9, fwhm)
    maps = [light + skies.white_sky(64, seed) for seed in range(2)]
    assert_same(lambda **how: HealpixFinder(fwhm, **how), executor, maps[0], **cut)
    assert_same(MultiBandFinder, executor, [Band(sky, fwhm) for sky in maps], **cut)


def test_images_in_several_bands(executor):
    light = stars((60, 1600), lattice(1600, 50)[:30], 60, 3)
    assert_same(MultiBandFinder, executor, [Band(light + n[:60], 3) for n in noise(2, 1600, 3)])
