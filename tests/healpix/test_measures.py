"""Apertures, fits, elliptical beams and measurements at given positions."""

import astropy.units as u
import numpy as np
import pytest

from astropeaks import Flag, HealpixFinder
from tests.healpix import skies
from tests.healpix.skies import hp

NSIDE = 128
FWHM = 3 * hp.nside2resol(NSIDE) * u.rad
AREA = 1.1331 * (FWHM**2).to(u.sr)
FINDER = HealpixFinder(FWHM, pixel_window=False, snr=6)
PLACES = skies.spiral(300)
ANGLES = np.random.default_rng(0).uniform(0, 180, len(PLACES))
SHAPES = Flag.SHARP | Flag.EXTENDED | Flag.ELONGATED


@pytest.fixture(scope="module")
def red():
    return skies.red_sky(NSIDE, FWHM, seed=5)


def rows_at(places, table):
    row, offset, _ = places.match_to_catalog_sky(table["sky_centroid"])
    assert offset.max() < FWHM / 2
    return table[row]


def test_point_sources_have_their_flux_by_every_measure(red):
    peak = 30 * red[1]
    rows = rows_at(PLACES, table := FINDER(red[0] + skies.gaussians(NSIDE, PLACES, peak, FWHM)))
    truths = {"aperture_flux": peak * AREA, "gaussian_flux": peak * AREA, "gaussian_fwhm": FWHM}
    for name, truth in truths.items():
        assert np.mean(rows[name] / truth).to_value(u.one) == pytest.approx(1, abs=0.025), name
        # 300 sources give a scatter to 4%.
        pulls = ((rows[name] - truth) / rows[name + "_err"]).to_value(u.one)
        assert pulls.std() == pytest.approx(1, abs=0.15), name
    assert not rows["extended"].any()
    assert table.meta["beam_ratio"] == 1


def test_a_wide_source_has_its_flux_and_its_shape_in_the_fit(red):
    places, angles, peak = PLACES[::5], ANGLES[::5], 150 * red[1]
    table = FINDER(red[0] + skies.ellipses(NSIDE, places, peak, 2 * FWHM, 1.4 * FWHM, angles))
    rows = rows_at(places, table)
    for name, truth in {"flux": 2.8 * peak * AREA, "major": 2 * FWHM, "minor": 1.4 * FWHM}.items():
        assert np.median(rows["gaussian_" + name] / truth).to_value(u.one) == pytest.approx(
            1, abs=0.05
        )
    assert np.median(abs((rows["gaussian_angle"].value - angles + 90) % 180 - 90)) < 2
    assert rows["extended"].mean() > 0.95
    assert table.meta["beam_ratio"] == 1


def test_an_elliptical_beam_costs_neither_flags_nor_flux(red):
    peaks, stretch = np.geomspace(20, 1000, len(PLACES)) * red[1], 1.32**0.5
    sky = skies.ellipses(NSIDE, PLACES[1:], peaks[1:], FWHM * stretch, FWHM / stretch, ANGLES[1:])
    sky += skies.ellipses(NSIDE, PLACES[:1], 50 * red[1], 1.7 * FWHM, 0.85 * FWHM, ANGLES[:1])
    table = FINDER(red[0] + sky)
    galaxy, rows = rows_at(PLACES[:1], table), rows_at(PLACES[1:], table)
    assert table.meta["beam_ratio"] == pytest.approx(1.32, abs=0.03)
    assert len(table) <= len(PLACES) + 5
    assert np.mean(rows["flags"] & SHAPES > 0) < 0.02
    assert galaxy["flags"] & SHAPES
    ratios = (rows["psf_flux"] / (peaks[1:] * AREA)).to_value(u.one)
    assert ratios.mean() == pytest.approx(1, abs=0.015)
    assert abs(ratios[150:] - 1).max() < 0.05


def test_positions_are_measured_where_they_stand(red):
    places = skies.spiral(1200)
    places = places[places.b.deg > 0]
    peaks = np.resize([0, 2, 100], len(places)) * red[1]
    table = FINDER(red[0] + skies.gaussians(NSIDE, places, peaks, FWHM), positions=places.icrs)
    assert places.separation(table["sky_centroid"]).max() < 1 * u.arcsec
    assert np.all(table["flags"] & Flag.FORCED)
    pulls = np.array((table["amplitude"] - peaks) / table["amplitude_err"])
    assert pulls[peaks < 50 * red[1]].mean() == pytest.approx(0, abs=0.15)
    assert pulls[peaks < 50 * red[1]].std() == pytest.approx(1, abs=0.1)
    assert np.mean(table["amplitude"][2::3] / peaks[2::3]) == pytest.approx(1, abs=0.01)
    assert np.mean(table["p_value"][::3] < 0.5) == pytest.approx(0.5, abs=0.11)
    assert np.isfinite(table["aperture_flux"]).all()


def test_a_position_is_freed_of_its_bright_neighbour(red):
    bright = skies.galactic(10, 40)
    faint = bright.directional_offset_by(0 * u.deg, 1.5 * FWHM)
    sky = red[0] + skies.gaussians(NSIDE, bright, 100 * red[1], FWHM)
    assert abs(FINDER(sky, positions=faint[0])["snr"][0]) < 3.5


@pytest.mark.parametrize("latitudes", [[50, 25, 0], [0], []], ids=["some", "all", "no positions"])
def test_masked_positions_keep_their_rows(red, latitudes):
    places = skies.galactic(np.zeros(len(latitudes)), np.array(latitudes, float))
    table = FINDER(red[0], positions=places, galactic_cut=30 * u.deg)
    masked = [latitude < 30 for latitude in latitudes]
    assert list(np.isnan(table["psf_flux"])) == list(table["flags"] & Flag.MASKED > 0) == masked


def test_positions_must_be_on_the_sky(red):
    with pytest.raises(TypeError, match="positions must be a SkyCoord"):
        FINDER(red[0], positions=[(1, 2)])
    with pytest.raises(ValueError, match="positions must be finite"):
        FINDER(red[0], positions=skies.galactic([np.nan, 1], [0, 1]))
