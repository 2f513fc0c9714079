"""What several bands offer beyond a catalogue: given positions, indices and an inspection."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from astropeaks import Band, Flag, MultiBandFinder, NeymanPearsonFinder
from astropeaks.bands.indices import PowerLaw, fit_indices
from astropeaks.simulation import check_reliability, measure_completeness
from astropeaks.visualization import plot_detections, plot_overview, plot_psf
from tests.bands import band_skies as skies
from tests.bands.band_images import flux_error, lattice, nearest, noise, stars
from tests.bands.band_skies import WIDE

WIDTHS, GHZ, SIDE = (2.5, 3.0, 4.0), np.array([1.0, 2.0, 5.0]), 300
PLACES = lattice(SIDE, 25)


def image_bands(fluxes, places=PLACES, seed=0):
    light = [stars((SIDE, SIDE), places, f, w) for f, w in zip(fluxes, WIDTHS, strict=True)]
    return [
        Band(image * u.mJy, width, frequency=ghz * u.GHz, psf="gaussian")
        for image, width, ghz in zip(light + noise(3, SIDE, seed), WIDTHS, GHZ, strict=True)
    ]


def assert_unit_gaussian(pulls):
    assert abs(np.mean(pulls)) < 3.5 / np.sqrt(len(pulls))
    assert np.std(pulls) == pytest.approx(1, abs=3.5 / np.sqrt(2 * len(pulls)))


def test_each_source_s_index_is_fitted_with_its_error():
    indices = np.linspace(-1, 1, len(PLACES))
    table = MultiBandFinder()(image_bands(150 * (GHZ[:, None] / 2) ** indices))
    rows, found = nearest(table, PLACES, 1.0)
    assert found.all()
    assert_unit_gaussian((rows["fitted_index"] - indices) / rows["fitted_index_err"])


def test_the_index_allows_for_correlated_errors_and_for_missing_bands():
    correlation, law = 0.1 * np.eye(3) + 0.9, PowerLaw(np.ones(3), np.log(GHZ))
    fluxes = np.random.default_rng(0).multivariate_normal(30 * GHZ**-0.7, correlation, 2000)
    fluxes[::2, 1], fluxes[0, 0], fluxes[1] = np.nan, np.nan, -5
    index, error = fit_indices(law, fluxes, np.ones(fluxes.shape), correlation)
    assert np.isnan([index[:2], error[:2]]).all()
    assert_unit_gaussian(
        (index[2:] + 0.7)
        / np.where(np.arange(1998) % 2, *np.median([error[3::2], error[2::2]], axis=1))
    )


def test_bands_without_frequencies_have_no_index():
    bands = [Band(band.data, band.fwhm) for band in image_bands([60] * 3)]
    assert "fitted_index" not in MultiBandFinder()(bands).colnames


def test_a_source_that_is_strong_in_one_band_is_kept():
    flux, finder = 10 * flux_error(4.0), MultiBandFinder(sed=[1, 1, 0.3])
    bands = image_bands([0, 0, flux], PLACES[::4])
    table = finder(bands)
    rows, found = nearest(table, PLACES[::4], 2.0)
    assert found.mean() > 0.95
    assert len(table) <= len(found) + 1
    assert set(rows["snr_band"][found]) == {3}
    assert np.median(rows["flux_3"].value) == pytest.approx(flux, rel=0.08)
    assert np.isfinite(table["psf_flux"]).all()
    np.testing.assert_allclose(finder.inspect(bands).catalog()["snr"], table["snr"])
    assert len(MultiBandFinder(sed=[1, 1, 0])(bands)) <= 1


def test_given_positions_in_images_are_fitted_together():
    pairs = np.r_[PLACES, PLACES + np.array([2.5, 0])]
    flux = np.repeat([60.0, 0.0], len(PLACES))
    bands = image_bands([flux] * 3, pairs)
    bands[0].data[:20, :20] = bands[1].data[:20, :20] = bands[2].data[:20, :20] = np.nan
    table = MultiBandFinder()(bands, positions=np.r_[pairs, [[5, 5], [-40, 3], [np.nan, 1]]])
    assert table.meta["criterion"] == "positions"
    assert list(table["flags"][-3:] - Flag.FORCED) == [Flag.MASKED, Flag.OUTSIDE, Flag.OUTSIDE]
    assert np.isnan(table["psf_flux"][-3:]).all()
    np.testing.assert_array_equal(table["x_centroid"][:-3], pairs[:, 0])
    rows = np.flatnonzero(pairs.max(axis=1) > 30)
    for name in ("psf_flux", "flux_1", "flux_3"):
        assert_unit_gaussian(
            (table[name][rows].value - flux[rows]) / table[f"{name}_err"][rows].value
        )


@pytest.fixture(scope="module")
def images():
    bands = image_bands([60, 60, 60], PLACES[::3])
    return bands, MultiBandFinder().inspect(bands)


def test_an_inspection_of_images(images):
    bands, inspection = images
    table, searched = inspection.catalog(n_spurious=5), MultiBandFinder(n_spurious=5)(bands)
    assert table.meta == searched.meta
    for name in table.colnames:
        np.testing.assert_allclose(table[name], searched[name], rtol=1e-5)
    exact = np.sum([flux_error(width) ** -2 for width in WIDTHS]) ** -0.5
    assert np.median(inspection.detection_limit().to_value(u.mJy)) == pytest.approx(
        5 * exact, rel=0.05
    )
    x, y = np.rint(PLACES[::3]).astype(int).T
    assert np.mean(inspection.filtered[y, x]) == pytest.approx(60 / 1.133 / 2.5**2, rel=0.08)
    for left in inspection.subtracted_bands.values():
        assert left.std() == pytest.approx(1, abs=0.02)
    assert inspection.peaks["accepted"].sum() == len(inspection.catalog())
    assert check_reliability(inspection).holds
    assert "band 1" in repr(inspection)


def test_the_stated_completeness_of_images_is_that_of_injection(images):
    bands, inspection = images
    flux = np.median(inspection.detection_limit()) * [0.5, 1, 2]
    found = measure_completeness(MultiBandFinder(), bands, flux, rng=1).table["completeness"]
    # A hundred sources give a share to 0.05.
    np.testing.assert_allclose(
        [np.mean(inspection.completeness(f)) for f in flux], found, atol=0.15
    )


def test_what_an_inspection_cannot_do_is_refused(images):
    bands, inspection = images
    with pytest.raises(ValueError, match="first spectrum has no flux"):
        MultiBandFinder(sed=[0, 1, 1]).inspect(bands)
    with pytest.raises(TypeError, match="threshold is for one band"):
        inspection.catalog(threshold=3)
    with pytest.raises(ValueError, match="no celestial WCS"):
        MultiBandFinder()(bands, positions=SkyCoord(1, 1, unit="deg"))


@pytest.fixture(scope="module")
def maps():
    places, empty = skies.spread_out(12, 70), skies.empty_maps(WIDE, 128, 1)
    full = [sky.copy() for sky in empty]
    for channel, sky, total in zip(WIDE, full, skies.power_law(WIDE, -0.5), strict=True):
        skies.add_sources(sky, channel, places, 12 * total)
    bands = [channel.band(sky) for channel, sky in zip(WIDE, full, strict=True)]
    return bands, empty, places, MultiBandFinder(-0.5).inspect(bands, skies.south_of(62))


def test_an_inspection_of_maps(maps):
    bands, empty, places, inspection = maps
    table = inspection.catalog(deboost=True)
    assert len(table) == len(places)
    assert_unit_gaussian((table["fitted_index"] + 0.5) / table["fitted_index_err"])
    exact = skies.exact_error(WIDE, skies.power_law(WIDE, -0.5))
    limit = inspection.detection_limit().to_value(u.Jy)
    assert (
        5 * exact
        < np.nanmedian(limit)
        == pytest.approx(5 * np.median(table["psf_flux"].value / table["snr"]), rel=0.1)
    )
    assert np.isfinite(limit).mean() == pytest.approx(table.meta["sky_fraction"], rel=0.08)
    for band, sky, (name, left) in zip(
        bands, empty, inspection.subtracted_bands.items(), strict=True
    ):
        error = np.median(table[f"flux_{name}_err"] / table[f"flux_{name}"])
        assert abs(left - sky).max() < 4 * error * (band.data.value - sky).max()
    assert inspection.number_counts([10, 14])["n"][0] == len(places)


def test_given_positions_on_maps(maps):
    bands, _, places, _ = maps
    blank = SkyCoord([0, 0], [66, 0], unit="deg", frame="galactic")
    table = MultiBandFinder(-0.5)(
        bands, skies.south_of(62), positions=np.concatenate([places, blank])
    )
    np.testing.assert_allclose(table["psf_flux"][:-2].value, 12, rtol=0.05)
    np.testing.assert_allclose(table["flux_1"][:-2].value, 12, rtol=0.15)
    assert table["sky_centroid"][:-2].separation(places).max() < 1 * u.mas
    assert abs(table["snr"][-2]) < 3.5
    assert np.isnan(table["snr"][-1])


@pytest.mark.slow
def test_sources_can_be_injected_into_maps(maps):
    bands, _, _, inspection = maps
    flux, mask = np.nanmedian(inspection.detection_limit()) * [0.3, 4], skies.south_of(62)
    result = measure_completeness(
        MultiBandFinder(-0.5), bands, flux, rng=1, n_per_flux=7, mask=mask
    )
    assert result.table["n_found"][0] == 0
    assert result.table["n_found"][1] >= 6
    assert abs(result.table["flux_bias"][1]) < 0.08


def test_the_plots_take_several_bands(images, maps):
    for inspection in (images[1], maps[3]):
        assert len(plot_overview(inspection).axes) >= 5
    plot_psf(images[1])
    plot_detections(images[1], layer="subtracted")
    plt.close("all")


def test_one_band_has_the_limit_of_its_own_finder(images):
    band = images[0][1]
    ours, own = MultiBandFinder().inspect([band]), NeymanPearsonFinder(fwhm=3).inspect(band.data)
    assert float(np.median(ours.detection_limit() / own.detection_limit())) == pytest.approx(
        1, abs=0.03
    )
