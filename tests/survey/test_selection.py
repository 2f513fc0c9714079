"""Completeness, deboosted fluxes and counts, against simulated images."""

import astropy.units as u
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from astropeaks.io import read_catalog, write_catalog
from astropeaks.survey.selection import Population, chance_found
from tests.bands.band_images import flux_error, lattice, nearest, noise, stars

SIDE, SIGMA = 1200, flux_error(3.0)
PLACES = lattice(SIDE, 16) + np.random.default_rng(0).uniform(-4, 4, (74**2, 2))


def searched(snr, rms=1.0, **options):
    image = stars((SIDE, SIDE), PLACES, snr * SIGMA, 3.0) + rms * noise(1, SIDE, 0)[0]
    return NeymanPearsonFinder(fwhm=3, psf="gaussian", **options).inspect(image * u.Jy)


def true_flux(table, flux):
    distance, source = cKDTree(PLACES).query(np.c_[table["x_centroid"], table["y_centroid"]])
    return np.where(distance < 2, flux[source], np.nan)


@pytest.fixture(scope="module")
def euclidean():
    """Three fifths of the places hold a source, and the right half is noisier."""
    rng = np.random.default_rng(1)
    snr = 2.5 * rng.uniform(size=len(PLACES)) ** (-1 / 1.5) * (rng.uniform(size=len(PLACES)) < 0.6)
    rms = np.where(np.arange(SIDE) < SIDE / 2, 1.0, 1.3)
    return searched(np.minimum(snr, 300), rms), np.minimum(snr, 300) * SIGMA


def test_the_chance_is_that_of_a_noncentral_chi():
    snr = np.array([0.0, 0.5, 3, 5, 8, 40])
    np.testing.assert_allclose(chance_found(snr, 5), stats.ncx2.sf(25, 3, snr**2 + 1e-6), rtol=1e-4)


@pytest.mark.parametrize("slope", [1.5, 2.5, 3.2])
def test_the_slope_and_the_bias_of_drawn_sources(slope):
    rng = np.random.default_rng(0)
    true = 2 * rng.uniform(size=100_000) ** (1 / (1 - slope))
    snr = np.linalg.norm(rng.normal(size=(3, true.size)) + np.outer([1, 0, 0], true), axis=0)
    population = Population.fitted(snr[snr > 5], 5, np.zeros_like)
    assert population.slope == pytest.approx(slope, abs=0.08)
    faint = (snr > 5) & (snr < 7)
    posterior = population.posterior(snr[faint])
    assert np.mean(posterior.harmonic / true[faint]) == pytest.approx(1, abs=0.015)
    assert np.std((posterior.mean - true[faint]) / posterior.rms) == pytest.approx(1, abs=0.04)


def test_deboosted_fluxes_are_true(euclidean):
    inspection, flux = euclidean
    table = inspection.catalog(deboost=True)
    assert table.colnames == [
        *inspection.catalog().colnames,
        "deboosted_flux",
        "deboosted_flux_err",
    ]
    faint, bright = table[table["snr"] < 7], table[table["snr"] > 40]
    true = true_flux(faint, flux)
    assert np.nanmean(faint["psf_flux"].value / true) > 1.1
    # Four hundred ratios that scatter by a quarter give their mean to 0.013.
    assert np.nanmean(faint["deboosted_flux"].value / true) == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(bright["deboosted_flux"], bright["psf_flux"], rtol=0.005)


def test_the_counts_are_true(euclidean, tmp_path):
    inspection, flux = euclidean
    edges = SIGMA * np.array([0.5, 1, 4, 6, 10, 30])
    counts = inspection.number_counts(edges * 1000 * u.mJy)
    assert counts.colnames == ["flux_low", "flux_high", "n", "dn_ds", "dn_ds_err"]
    assert np.isnan(counts["dn_ds"][:2]).all()
    true = np.histogram(flux, edges)[0] / np.diff(edges) / SIDE**2 / u.Jy
    assert (abs(counts["dn_ds"] - true) < 3 * counts["dn_ds_err"])[2:].all()
    assert (counts["dn_ds_err"] < 0.08 * true)[2:].all()
    write_catalog(counts, tmp_path / "counts.fits")
    np.testing.assert_allclose(read_catalog(tmp_path / "counts.fits")["dn_ds"], counts["dn_ds"])


def test_false_rows_are_not_counted():
    rows, edges = (
        NeymanPearsonFinder(fwhm=3, snr=3).inspect(noise(1, 600, 2)[0]),
        [2 * SIGMA, 9 * SIGMA],
    )
    counts = rows.number_counts(edges)[0]
    assert counts["n"] > 100
    # Both are the same multiple of the real rows and of their root.
    assert (counts["dn_ds"] / counts["dn_ds_err"]) ** 2 < 3 * np.sqrt(counts["n"])


def test_the_completeness_map_is_true(euclidean):
    inspection, flux = euclidean
    found = nearest(inspection.catalog(), PLACES, 2)[1]
    x, y = np.rint(PLACES).astype(int).T
    for low in (3.5, 4.5, 5.5):
        chance = inspection.completeness((low + 0.45) * SIGMA)
        for side in (x < SIDE / 2, x > SIDE / 2):
            chosen = side & (flux > low * SIGMA) & (flux < (low + 1) * SIGMA)
            allowed = 3 * 0.5 / np.sqrt(chosen.sum())
            assert chance[y, x][chosen].mean() == pytest.approx(found[chosen].mean(), abs=allowed)


def test_the_finder_s_prior_is_used():
    snr = np.where(np.arange(len(PLACES)) % 10, 0.0, 6.0)
    table = searched(snr, prior=stats.norm(6, 0.2)).catalog(deboost=True)
    assert "counts_slope" not in table.meta
    assert np.std(table["deboosted_flux"].value / SIGMA) < 0.3
    assert np.median(table["deboosted_flux"].value / SIGMA) == pytest.approx(6, rel=0.04)


def test_an_empty_catalogue_and_a_masked_image():
    image, finder = noise(1, 64, 0)[0], NeymanPearsonFinder(fwhm=3)
    assert len(finder.inspect(image).catalog(deboost=True)) == 0
    assert finder.inspect(image).number_counts([20, 40])["dn_ds"][0] == 0
    masked = finder.inspect(image * np.nan)
    assert np.isnan(masked.completeness(1.0)).all()
    with pytest.raises(ValueError, match="no part of the data was searched"):
        masked.number_counts([1, 2])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda seen: seen.completeness(-1), ValueError, "flux must be .* positive"),
        (lambda seen: seen.completeness([1, 2]), ValueError, "flux must be one value"),
        (lambda seen: seen.completeness(1 * u.K), u.UnitsError, "flux is in K"),
        (lambda seen: seen.completeness(1, nside=8), ValueError, "is for HEALPix maps"),
        (lambda seen: seen.number_counts([2, 1]), ValueError, "two or more rising"),
        (lambda seen: seen.number_counts(3), ValueError, "two or more rising"),
        (lambda seen: seen.number_counts("a"), ValueError, "edges must be"),
        (lambda seen: seen.catalog(deboost="no"), TypeError, "True or False"),
    ],
)
def test_bad_arguments_are_named(euclidean, call, error, message):
    with pytest.raises(error, match=message):
        call(euclidean[0])
