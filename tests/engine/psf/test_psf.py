"""The PSF is learned from the stars, and crowds are fitted together."""

from functools import cache

import numpy as np
import pytest
from astropy.table import Table
from photutils.psf import GaussianPSF, GriddedPSFModel, PSFPhotometry

from astropeaks import NeymanPearsonFinder
from astropeaks.simulation import add_sources
from tests.engine import cameras, experiments, optics
from tests.engine.experiments import positions

FOUND = {"ground": 0.98, "space": 0.98, "wide": 0.95, "trailed": 0.94, "defocused": 0.9}


@cache
def sparse(name):
    return optics.star_field(name, optics.SPARSE[name], seed=5)


@pytest.mark.parametrize("guess", [1, 0.8])
@pytest.mark.parametrize("name", FOUND)
def test_real_optics(name, guess):
    field = sparse(name)
    table = NeymanPearsonFinder(fwhm=guess * field.fwhm)(field.image)
    score = field.score(table)
    assert score["found"] >= FOUND[name]
    assert score["false"] <= 4
    assert score["flux"] == pytest.approx(1, abs=0.05)
    assert score["scatter"] < 0.04
    # A robust scatter of n values is known to 1.2 / √n.
    allowed = 0.15 + 1.2 / np.sqrt(score["real"])
    assert [score["flux pull"], score["position pull"]] == pytest.approx([1, 1], abs=allowed)
    assert table.meta["psf_varies"] == (name == "wide")


def test_a_crowd():
    field = optics.star_field("ground", 1500, seed=5, size=384)
    score = field.score(NeymanPearsonFinder(fwhm=field.fwhm)(field.image))
    # At this density crowdsource, given the true PSF and noise, finds 0.84 of them.
    assert score["real"] >= 0.84 * np.sum(field.snr > 5)
    assert score["false"] <= 0.01 * score["real"]
    assert score["flux"] == pytest.approx(1, abs=0.03)


def test_a_dense_crowd_is_as_deep_under_a_stated_width_that_is_too_small():
    field = optics.star_field("ground", 5000, seed=1, size=384)
    right, narrow = (len(NeymanPearsonFinder(fwhm=k * field.fwhm)(field.image)) for k in (1, 0.8))
    assert narrow == pytest.approx(right, rel=0.03)


@pytest.mark.parametrize("name", ["ground", "wide"])
def test_photutils_takes_the_psf_as_it_is(name):
    field = sparse(name)
    inspection = NeymanPearsonFinder(fwhm=field.fwhm).inspect(field.image)
    assert isinstance(inspection.psf, GriddedPSFModel) == (name == "wide")
    table = inspection.catalog()
    table = table[(table["snr"] > 50) & (table["flags"] == 0)][:40]
    start = Table({"x": table["x_centroid"], "y": table["y_centroid"], "flux": table["flux"]})
    fitted = PSFPhotometry(inspection.psf, 9)(field.image - optics.SKY, init_params=start)
    assert np.median(fitted["flux_fit"] / field.flux[field.match(table)]) == pytest.approx(
        1, abs=0.04
    )
    again = NeymanPearsonFinder(fwhm=field.fwhm, psf=inspection.psf)(field.image)
    assert field.score(again)["scatter"] < 0.04


def test_the_fit_leaves_only_noise():
    field = sparse("ground")
    left = NeymanPearsonFinder(fwhm=field.fwhm).inspect(field.image).subtracted
    assert np.nanstd(left / np.sqrt(field.image)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("count", "kind"), [(1, "gaussian"), (4, "moffat")])
def test_fewer_stars_give_a_simpler_model(count, kind):
    rng = np.random.default_rng(count)
    stars = cameras.loose_grid(rng)[::25][:count]
    image = sum(200 * cameras.moffat(x, y, 3) for x, y in stars) + rng.normal(size=cameras.X.shape)
    assert NeymanPearsonFinder(fwhm=3)(image).meta["psf"] == kind


def test_gaussian_stars_keep_the_gaussian():
    image, _ = experiments.star_field(300, 3, 60, np.random.default_rng(0))
    inspection = NeymanPearsonFinder(fwhm=2.4).inspect(image)
    assert isinstance(inspection.psf, GaussianPSF)
    assert inspection.fwhm == pytest.approx(3, rel=0.01)


def test_a_stated_psf_is_believed():
    field = sparse("ground")
    for psf, kind in (("gaussian", "gaussian"), (field.psf, "given")):
        meta = NeymanPearsonFinder(fwhm=3, psf=psf)(field.image).meta
        assert (meta["psf"], meta["n_psf_stars"]) == (kind, 0)


def test_galaxies_hits_and_saturated_stars_do_not_shape_it():
    rng = np.random.default_rng(6)
    light, stars = cameras.stars(rng, 1, snr=(20, 300))
    for x, y in stars[::2] + 22:
        light = add_sources(light, x, y, 60, rng.uniform(4.5, 8))
    light = add_sources(light, stars[1::10, 0] + 22, stars[1::10, 1], 2e4, 3)
    image = np.minimum(light + cameras.tracks(rng, 100, (20, 200)), 1000)
    meta = NeymanPearsonFinder(fwhm=3.5)(image + rng.normal(size=light.shape)).meta
    assert meta["psf_fwhm"] == pytest.approx(3, rel=0.02)


def test_a_row_tells_its_shape_its_fit_and_its_light():
    rng = np.random.default_rng(7)
    light, _ = cameras.stars(rng, 1, snr=(50, 100))
    along, across = cameras.along_and_across(256, 256, 30)
    light += 50 * cameras.ridge(along, 6) * cameras.ridge(across, 3.5)
    table = NeymanPearsonFinder(fwhm=3, roundness_range=None)(light + rng.normal(size=light.shape))
    is_galaxy = experiments.distances(positions(table), [[256, 256]]) < 1
    (galaxy,), stars = table[is_galaxy], table[~is_galaxy]
    assert galaxy["fwhm"] == pytest.approx(np.sqrt(6 * 3.5), rel=0.05)
    assert galaxy["ellipticity"] == pytest.approx(1 - 3.5 / 6, abs=0.04)
    assert galaxy["angle"] == pytest.approx(30, abs=3)
    assert galaxy["chi2"] > 5
    assert np.median(stars["fwhm"]) == pytest.approx(3, rel=0.02)
    assert np.mean(stars["chi2"]) == pytest.approx(1, abs=0.1)
    assert stars["own_share"].min() > 0.99
    pulls = (stars["aperture_flux"] - stars["psf_flux"]) / stars["aperture_flux_err"]
    assert np.std(pulls) == pytest.approx(1, abs=0.25)


def test_a_gain_adds_the_photons_of_the_star():
    image, _ = experiments.star_field(200, 3, 200, np.random.default_rng(8))
    plain, counted = (NeymanPearsonFinder(fwhm=3, gain=gain)(image) for gain in (None, 4))
    added = counted["psf_flux_err"] ** 2 - plain["psf_flux_err"] ** 2
    # A matched Gaussian weighs the photons so that their variance is 4/3 of their number.
    np.testing.assert_allclose(added, 4 / 3 * plain["psf_flux"] / 4, rtol=0.05)


def test_a_calibrated_finder_keeps_the_psf_for_stamps():
    field = sparse("defocused")
    finder = NeymanPearsonFinder(fwhm=field.fwhm)
    quick, whole = finder.calibrated(field.image), finder(field.image)
    inside = np.all(abs(positions(whole) - 384) < 330, axis=1)
    for row in whole[inside & (whole["snr"] > 100)][:5]:
        x, y = int(row["x_centroid"]), int(row["y_centroid"])
        stamp = quick(field.image[y - 48 : y + 48, x - 48 : x + 48])
        own = np.argmin(experiments.distances(positions(stamp), [[48, 48]]))
        assert stamp["psf_flux"][own] == pytest.approx(row["psf_flux"], rel=0.03)
        assert stamp.meta["psf"] == whole.meta["psf"]
