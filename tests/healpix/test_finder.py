import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import astropy.units as u
import numpy as np
import pytest
from astropy.convolution import Gaussian2DKernel
from scipy import stats

from astropeaks import HealpixFinder, MexicanHat2DKernel
from astropeaks.healpix import source_mask
from astropeaks.simulation.sky import add_sources_to_map
from tests.healpix.skies import galactic, gaussians, hp, outside, white_sky

NSIDE, FWHM, CUT = 128, 1.4 * u.deg, 65 * u.deg
PLACES = galactic([10, 100, 190, 280], [70, 80, -72, -85])
PEAKS = np.array([80, 40, 20, 10])
finder = HealpixFinder(FWHM, pixel_window=False, snr=6)


@pytest.fixture(scope="module")
def sky():
    return white_sky(NSIDE) + gaussians(NSIDE, PLACES, PEAKS, FWHM)


@pytest.fixture(scope="module")
def table(sky):
    return finder(sky, galactic_cut=CUT)


def assert_finds_them(table):
    assert len(table) == 4
    assert (
        table["sky_centroid"].separation(PLACES) < 4.5 * table["position_err"] + 1 * u.arcmin
    ).all()
    assert (abs(table["amplitude"] - PEAKS) < 4 * table["amplitude_err"] + 0.01 * PEAKS).all()


def test_the_table_and_what_it_records(table):
    assert_finds_them(table)
    assert table.colnames == [
        *("id", "name", "sky_centroid", "position_err", "amplitude", "amplitude_err", "snr"),
        *("psf_flux", "psf_flux_err", "nu", "kappa", "epsilon", "p_value", "n_spurious", "flags"),
        *("roughness", "aperture_flux", "aperture_flux_err", "gaussian_flux", "gaussian_flux_err"),
        *("gaussian_fwhm", "gaussian_fwhm_err", "gaussian_major", "gaussian_minor"),
        *("gaussian_angle", "extended"),
    ]
    assert all(table[name].info.description for name in table.colnames)
    np.testing.assert_allclose(
        table["psf_flux"] / table["amplitude"], 1.1331 * (FWHM**2).to(u.sr), rtol=1e-3
    )
    assert table.meta["sky_fraction"] == pytest.approx(1 - np.sin(CUT).value, rel=0.01)
    assert table.meta["snr_threshold"] == 6
    assert table.meta["settings"]["galactic_cut"] == "65.0 deg"
    assert all(word in " ".join(table.meta["notes"]) for word in ("RING", "Galactic", "no unit"))


@pytest.mark.parametrize(
    ("unit", "temperature", "janskys"),
    # Per steradian, from the Planck and the Rayleigh-Jeans laws at 100 GHz.
    [(u.mK, None, 2.388e5), (u.mK, "rj", 3.072e5), (u.MJy / u.sr, None, 1e6)],
)
def test_fluxes_are_in_janskys(sky, table, unit, temperature, janskys):
    found = replace(finder, frequency=100 * u.GHz)(
        sky * unit, galactic_cut=CUT, temperature=temperature
    )
    assert found["amplitude"].unit == unit
    np.testing.assert_allclose(
        found["psf_flux"].to_value(u.Jy), janskys * table["psf_flux"].value, rtol=1e-3
    )


def test_the_amplitude_is_that_before_the_pixel_window():
    averaged = hp.ud_grade(gaussians(4 * NSIDE, PLACES, 10 * PEAKS, FWHM), NSIDE)
    table = HealpixFinder(FWHM, snr=6)(averaged + white_sky(NSIDE), galactic_cut=CUT)
    # The window lowers these peaks by 5%.
    np.testing.assert_allclose(table["amplitude"], 10 * PEAKS, rtol=0.015)


def test_a_beam_window_with_wings():
    lmax = 3 * NSIDE
    beam = sum(w * hp.gauss_beam(k * FWHM.to_value(u.rad), lmax) for w, k in ((0.7, 1), (0.3, 2.5)))
    sky = add_sources_to_map(white_sky(NSIDE), PLACES, 0.2, beam=beam)
    table = HealpixFinder(beam=beam, snr=6)(sky, galactic_cut=CUT)
    np.testing.assert_allclose(table["psf_flux"].value, [0.2] * 4, rtol=0.02)


@pytest.mark.parametrize(
    "option",
    [
        {"kernel": MexicanHat2DKernel(FWHM, order=2, alpha=1.3)},
        {"kernel": MexicanHat2DKernel(3.0)},
        {"kernel": Gaussian2DKernel(1.3)},
        {"spectrum": 0},
        {"spectrum": lambda ell: 1 + (ell / 30) ** -2},
        {"spectrum": np.r_[0, 0, np.ones(300)]},
        {"spectrum": ([2, 100, 400], [9, 1, 1])},
    ],
)
def test_filters_and_spectra_of_the_user(sky, table, option):
    found = replace(finder, **option)(sky, galactic_cut=CUT)
    assert_finds_them(found)
    assert (found["amplitude_err"] > 0.93 * table["amplitude_err"]).all()


def test_a_prior_adds_the_likelihood_ratio(sky):
    table = replace(finder, snr=3, prior=stats.uniform(0, 10))(sky, galactic_cut=CUT)
    assert table["likelihood_ratio"][0] > 1e10 > table["likelihood_ratio"][-1] > 0


def test_no_row_lies_under_the_mask(sky):
    mask = outside(NSIDE, PLACES[:2], 12 * u.deg)
    mask |= ~outside(NSIDE, PLACES[0], 0.45 * u.deg)
    assert [name[-6:-3] for name in finder(sky, mask)["name"]] in (["+80"], ["+79"])


def test_a_map_of_hits_serves_as_its_variance(sky):
    hits = 1 + 3 * (hp.pix2vec(NSIDE, np.arange(sky.size))[0] > 0)
    one = finder(sky / np.sqrt(hits), hits=hits, galactic_cut=CUT)
    other = finder(sky / np.sqrt(hits), variance=7 / hits, galactic_cut=CUT)
    np.testing.assert_allclose(one["snr"], other["snr"], rtol=1e-3)
    deep = one["sky_centroid"].cartesian.x > 0.1
    assert one["amplitude_err"][deep].max() < 0.6 * one["amplitude_err"].max()


class Recording(ThreadPoolExecutor):
    """Sends tasks through pickle, as a cluster would, and notes their size."""

    def __init__(self):
        super().__init__(1)
        self.sizes = []

    def submit(self, function, task):
        sent = pickle.dumps((function, task))
        self.sizes.append(len(sent))
        function, task = pickle.loads(sent)
        return super().submit(function, task)


def test_the_catalogue_is_the_same_however_the_work_is_spread(sky, table):
    with Recording() as recording, ProcessPoolExecutor(1, get_context("spawn")) as processes:
        for option in ({"workers": 1}, {"executor": recording}, {"executor": processes}):
            found = replace(finder, **option)(sky, galactic_cut=CUT)
            np.testing.assert_array_equal(found["snr"], table["snr"])
    assert max(recording.sizes) < sky.nbytes / 8


def test_one_finder_serves_threads_and_survives_pickling(sky, table):
    with ThreadPoolExecutor(2) as threads:
        copy = pickle.loads(pickle.dumps(replace(finder, executor=threads)))
        for found in threads.map(lambda _: copy(sky, galactic_cut=CUT), range(2)):
            np.testing.assert_array_equal(found["snr"], table["snr"])


def test_a_progress_bar(sky, capsys):
    replace(finder, progress_bar=True)(sky, galactic_cut=85 * u.deg)
    assert "patch" in capsys.readouterr().err


def test_the_source_mask_hides_the_sources_and_little_else(sky, table):
    mask = source_mask(table)
    assert abs(gaussians(NSIDE, PLACES, PEAKS, FWHM)[~mask]).max() < 0.1
    assert mask.mean() < 4 * (1.7 * FWHM.to_value(u.rad)) ** 2 / 4
    fixed = source_mask(table[:1], 3 * u.deg, nside=256)
    assert fixed.mean() == pytest.approx(np.radians(3) ** 2 / 4, rel=0.03)
    assert not source_mask(table[:0]).any()


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"fwhm": 7.3}, TypeError, "fwhm must be an angle"),
        ({"fwhm": -FWHM}, ValueError, "positive"),
        ({"fwhm": FWHM, "beam": [1, 0.5, 0.1]}, ValueError, "not both"),
        ({"frequency": 143}, TypeError, "frequency must have a unit"),
        ({"snr": 5, "fdr": 0.1}, ValueError, "one criterion"),
        ({"spurious_density": 0.01}, TypeError, "per solid angle"),
        ({"spurious_density": -1 / u.sr}, ValueError, "positive"),
        ({"spectrum": [1, 1, -1, 1]}, ValueError, "finite and positive"),
        ({"spectrum": "red"}, TypeError, "spectrum must be"),
        ({"kernel": np.ones((3, 3))}, TypeError, "Kernel2D"),
        ({"workers": 0}, ValueError, "workers"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        HealpixFinder(**settings)


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"fwhm": None}, {}, "beam is unknown"),
        ({"fwhm": 15 * u.deg}, {}, "limit for flat patches"),
        ({}, {"sky": np.zeros(1000)}, "1,000 values"),
        ({}, {"sky": np.zeros((3, 12 * 64**2))}, r"shape \(3, 49152\)"),
        ({}, {"variance": np.ones(12)}, "variance has 12 values"),
        ({}, {"galactic_cut": 90 * u.deg}, "under 90"),
        ({"snr": None, "n_spurious": 1e9}, {}, "largest possible value"),
        ({"snr": None, "spurious_density": 99 / u.deg**2}, {}, "largest possible value.*deg"),
    ],
)
def test_refused_searches(sky, settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        replace(finder, **settings)(**{"sky": sky, "galactic_cut": 82 * u.deg} | arguments)
