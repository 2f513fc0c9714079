"""HEALPix maps in several bands, and extended sources on the sphere."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks import BetaProfile, GNFWProfile, MultiBandFinder
from tests.bands import band_skies as skies
from tests.bands import band_trials as trials
from tests.bands.band_skies import WIDE, Channel
from tests.healpix.skies import confirmed_beyond, search_wmap


def test_the_depth_of_the_exact_filter():
    figures = trials.against_exact(skies.LFI, [256, 256, 512], 60, latitude=55)
    assert figures["missed"] == 0
    assert figures["spare"] <= 1
    # The mean of sixty sources of S/N 20 is known to 0.7%.
    assert figures["snr"] > 0.95
    assert figures["flux"] == pytest.approx(1, abs=0.03)
    assert figures["first band"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("options", [{}, {"seds": [-2, 0, 2]}], ids=["one", "spectra"])
def test_false_rows_are_as_many_as_asked(options):
    assert abs(trials.false_rows(WIDE, 128, 100, 10, **options) - 100) < 10 + 2.5 * np.sqrt(100)


def test_a_band_with_coarse_pixels_is_warned_of():
    maps = skies.empty_maps(WIDE, [128, 128, 64], 0)
    bands = [channel.band(sky) for channel, sky in zip(WIDE, maps, strict=True)]
    with pytest.warns(AstropyUserWarning, match=r"beam \(70'\) is little wider.*false detections"):
        MultiBandFinder(n_spurious=1)(bands, skies.south_of(80))


def test_ordering_frame_unit_and_mask_may_differ():
    places, maps = skies.spread_out(12, 60), skies.empty_maps(WIDE, 128, 1)
    for channel, sky, total in zip(WIDE, maps, skies.power_law(WIDE, 0), strict=True):
        skies.add_sources(sky, channel, places, 5 * total)
    turned = hp.Rotator(coord="GC").rotate_map_alms(maps[2], use_pixel_weights=False)
    west = hp.pix2ang(128, np.arange(maps[0].size))[1] > np.pi
    bands = [
        WIDE[0].band(maps[0], mask=west),
        WIDE[1].band(hp.reorder(maps[1], r2n=True) * u.uK.to(u.mK) * u.mK, nest=True),
        WIDE[2].band(turned, frame="icrs"),
    ]
    table = MultiBandFinder(n_spurious=0.01)(bands, skies.south_of(50))
    rows, found = skies.matches(table, places, 0.5 * u.deg)
    assert found.all()
    assert len(table) == len(places)
    assert set(rows["n_bands"]) == {2, 3}
    assert np.mean(rows["psf_flux"].to_value(u.Jy)) == pytest.approx(5, rel=0.06)


def test_maps_smoothed_to_one_beam_give_no_flood():
    channels = [Channel(c.ghz, 60, 0.0) for c in WIDE]
    maps = skies.empty_maps([Channel(c.ghz, 0, c.noise / 5) for c in WIDE], 128, 2)
    smoothed = [hp.smoothing(sky, np.radians(1)) for sky in maps]
    bands = [channel.band(sky) for channel, sky in zip(channels, smoothed, strict=True)]
    assert len(MultiBandFinder(n_spurious=20)(bands, skies.south_of(50))) < 20 + 4 * np.sqrt(20)


def test_one_map_given_twice_is_refused():
    band = WIDE[0].band(skies.empty_maps(WIDE[:1], 64, 3)[0])
    with pytest.raises(ValueError, match="hold the same data"):
        MultiBandFinder()([band, band], skies.south_of(60))


def test_holes_of_three_sizes():
    figures = trials.holes(24, latitude=40)
    assert figures["found"] == 24
    assert figures["rows"] <= 25
    assert figures["size right"] >= 0.8
    assert figures["flux"] == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_clusters_are_told_from_radio_sources():
    # Planck's bands with everything six times as wide.
    channels = [Channel(c.ghz, 6 * c.arcmin, 6 * c.noise) for c in skies.HFI]
    figures = trials.sz_clusters(channels, 256, 20, 55, (20, 50))
    assert figures["found"] == figures["rows"] == 20
    assert figures["Y"] == pytest.approx(1, abs=0.06)
    assert figures["at radio sources"] == 0


def test_the_profiles_are_those_of_their_formulae():
    ell, arcmin = np.arange(0, 4000, 50.0), np.radians(1 / 60)
    beta, gnfw = BetaProfile(4 * u.arcmin), GNFWProfile(4 * u.arcmin)
    for profile, exact in ((beta, skies.beta_transform), (gnfw, skies.arnaud_transform)):
        ours = profile.transform((ell + 0.5) * 4 * arcmin)
        np.testing.assert_allclose(ours, exact(4, ell), atol=1e-3)


@pytest.mark.slow
def test_wmap(real_data):
    table = MultiBandFinder()(trials.wmap_bands(real_data), galactic_cut=8 * u.deg)
    rows, confirmed = confirmed_beyond(table, real_data / "sky", 30)
    assert confirmed >= max(650, 0.95 * rows)
    assert trials.lost_to_bands(search_wmap(real_data / "sky"), table).mean() <= 0.01
