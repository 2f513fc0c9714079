import numpy as np
import pytest

from astropeaks.healpix.maps.masks import excluded_pixels

hp = pytest.importorskip("healpy")


def vectors(nside, nest=False):
    return np.array(hp.pix2vec(nside, np.arange(12 * nside**2), nest=nest))


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("own", [4, 16, 64])
def test_a_pixel_is_excluded_if_any_part_of_it_is(own, nest):
    mask = np.random.default_rng(0).random(12 * own**2) < 0.05
    expected = hp.ud_grade(mask.astype(float), 16, order_in="NESTED" if nest else "RING") > 0
    np.testing.assert_array_equal(excluded_pixels(mask, 16, nest, "galactic"), expected)


@pytest.mark.parametrize(("own", "nside"), [(32, 48), (48, 32)])
def test_an_nside_that_is_no_power_of_two(own, nside):
    excluded = excluded_pixels(vectors(own)[0] > 0.5, nside, False, "galactic")
    x = vectors(nside)[0]
    assert excluded[x > 0.54].all()
    assert not excluded[x < 0.46].any()


def test_a_file_keeps_ones_and_has_its_own_ordering_and_frame(tmp_path):
    keep = abs(vectors(32, nest=True)[2]) > 0.3
    hp.write_map(tmp_path / "mask.fits", keep.astype("f4"), nest=True, coord="G", dtype="f4")
    excluded = excluded_pixels(tmp_path / "mask.fits", 16, False, "icrs")
    height = abs(hp.Rotator(coord="CG")(vectors(16))[2])
    assert excluded[height < 0.28].all()
    assert not excluded[height > 0.38].any()


def test_a_mask_of_numbers_is_refused_since_its_sense_is_unknown():
    with pytest.raises(TypeError, match="mask == 0"):
        excluded_pixels(np.ones(48), 2, False, "galactic")
    with pytest.raises(ValueError, match="the mask has 50 values"):
        excluded_pixels(np.ones(50, bool), 2, False, "galactic")
