import numpy as np
import photutils
import pytest
from astropy import units as u
from astropy.table import QTable
from astropy.utils import minversion
from astropy.utils.exceptions import AstropyDeprecationWarning
from photutils.detection import DAOStarFinder
from photutils.utils import NoDetectionsWarning
from scipy import ndimage, stats

import astropeaks
from astropeaks import NeymanPearsonFinder
from astropeaks.detection.finder import find_catalog
from tests.detection.starfields import field, gaussian, places

IMAGE, POSITIONS = field()
NO_CUTS = {"sharpness_range": None, "roundness_range": None}


@pytest.mark.parametrize(
    ("fwhm", "options"),
    [
        (2.0, {}),
        (3.0, {"scale_threshold": False}),
        (7.0, {}),
        (4.0, {"sigma_radius": 2.5}),
        (7.0, {"ratio": 0.5, "theta": 20}),
    ],
)
def test_daofind_columns_equal_daostarfinders(fwhm, options):
    profile = gaussian(fwhm, options.get("ratio", 1), options.get("theta", 0))
    image = field(amplitudes=(200, 900), profile=profile)[0] + 7
    dao = DAOStarFinder(20, fwhm, **options, **NO_CUTS, exclude_border=True)
    ours, theirs = NeymanPearsonFinder(20, fwhm, **options, **NO_CUTS)(image), dao(image)
    assert ours.colnames[:11] == theirs.colnames
    assert [ours[name].dtype for name in theirs.colnames] == [c.dtype for c in theirs.itercols()]
    np.testing.assert_allclose(places(ours), places(theirs), atol=0.7)
    names = ["id", "sharpness", "roundness2", "n_pixels", "peak", "daofind_mag"]
    if minversion(photutils, "3.1"):
        names += ["roundness1", "flux", "mag"]
    elif "ratio" not in options:
        names += ["roundness1"]
    for name in names:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-9, err_msg=name)
    sums = ndimage.correlate(image, dao.kernel.mask.astype(float))
    np.testing.assert_allclose(ours["flux"], [sums[image == peak].item() for peak in ours["peak"]])


def test_rows_follow_the_peak_pixel():
    table = NeymanPearsonFinder(5, 3)(IMAGE)
    pixels = [np.flatnonzero(peak == IMAGE).item() for peak in table["peak"]]
    assert pixels == sorted(pixels)
    assert list(table["id"]) == list(range(1, len(POSITIONS) + 1))


def test_old_column_names():
    table = NeymanPearsonFinder(5, 3)(IMAGE)
    assert isinstance(table, QTable)
    for old, new in {
        "xcentroid": "x_centroid",
        "ycentroid": "y_centroid",
        "npix": "n_pixels",
    }.items():
        with pytest.warns(AstropyDeprecationWarning):
            np.testing.assert_array_equal(table[:5][old], table[new][:5])


def test_future_column_names_hold_only_while_asked_for():
    with photutils.use_future_column_names():
        table = NeymanPearsonFinder(5, 3)(IMAGE)
    assert isinstance(table, QTable)
    with pytest.raises(KeyError):
        table["xcentroid"]
    assert isinstance(NeymanPearsonFinder(5, 3)(IMAGE), type(DAOStarFinder(5, 3)(IMAGE)))


def test_units_are_converted_and_carried():
    plain = NeymanPearsonFinder(30, 3, peak_max=80)(IMAGE)
    table = NeymanPearsonFinder(0.03 * u.Jy, 3 * u.pix, peak_max=0.08 * u.Jy)(IMAGE * u.mJy)
    with_units = {"peak", "flux", "amplitude", "amplitude_err", "psf_flux", "psf_flux_err"}
    with_units |= {"aperture_flux", "aperture_flux_err"}
    assert 0 < len(table) < len(POSITIONS)
    for name in table.colnames:
        assert table[name].unit == (u.mJy if name in with_units else None)
        np.testing.assert_allclose(np.asarray(table[name]), plain[name])


def test_psf_flux_is_the_sum_of_the_source():
    y, x = np.mgrid[-25:26, -25:26]
    image = 100 * gaussian(4, 0.6, 30)(x - 0.3, y)
    table = NeymanPearsonFinder(5, 4, 0.6, 30)(image)
    assert table["psf_flux"][0] == pytest.approx(image.sum(), rel=0.005)


def test_flux_per_beam_becomes_flux():
    table = NeymanPearsonFinder(fwhm=3)(IMAGE * u.mJy / u.beam)
    assert (table["amplitude"].unit, table["psf_flux_err"].unit) == (u.mJy / u.beam, u.mJy)
    np.testing.assert_array_equal(table["psf_flux"].value, table["amplitude"].value)


def test_negative_flux_keeps_its_row():
    table = NeymanPearsonFinder(5, 3)(IMAGE - 1000)
    assert len(table) == len(POSITIONS)
    assert np.isnan(table["mag"]).all()


def test_nothing_found():
    finder = NeymanPearsonFinder(snr=1000, fwhm=3)
    with pytest.warns(NoDetectionsWarning, match="No sources were found") as record:
        assert finder.find_stars(IMAGE) is None
    assert record[0].filename == __file__
    with pytest.warns(NoDetectionsWarning):
        empty = find_catalog(finder, IMAGE)
    assert (len(empty), empty.colnames) == (0, NeymanPearsonFinder(fwhm=3)(IMAGE).colnames)


def test_meta_and_descriptions():
    mask = np.zeros(IMAGE.shape, bool)
    mask[:32] = True
    table = NeymanPearsonFinder(fwhm=3, n_spurious=0.5, n_brightest=9)(IMAGE, mask)
    meta = table.meta
    assert (meta["astropeaks_version"], meta["criterion"]) == (astropeaks.__version__, "n_spurious")
    assert (meta["area"], meta["fwhm"], meta["fwhm_origin"]) == (96 * 160, 3, "given")
    assert meta["n_spurious_expected"] == pytest.approx(0.5)
    assert meta["pixel_noise"] == pytest.approx(1, rel=0.05)
    assert meta["settings"]["n_brightest"] == 9
    again = NeymanPearsonFinder(fwhm=3, snr=meta["snr_threshold"])(IMAGE, mask)
    assert again.meta["n_spurious_expected"] == pytest.approx(0.5)
    assert all(column.info.description for column in table.itercols())


def test_n_spurious_column_is_the_criterion_that_just_keeps_a_row():
    image, _ = field(amplitudes=(1.5, 3))
    table = NeymanPearsonFinder(fwhm=3, n_spurious=20)(image)
    strict = NeymanPearsonFinder(fwhm=3, n_spurious=0.3)(image)
    assert 0 < len(strict) < len(table)
    np.testing.assert_array_equal(places(table[table["n_spurious"] <= 0.3]), places(strict))


def test_prior_adds_a_likelihood_ratio_that_rises_with_snr():
    image, _ = field(amplitudes=(1.5, 3))
    table = NeymanPearsonFinder(fwhm=3, snr=3, prior=stats.uniform(0, 6))(image)
    assert "likelihood_ratio" not in NeymanPearsonFinder(fwhm=3, snr=3)(image).colnames
    assert table.meta["settings"]["prior"] == "uniform(0, 6)"
    table.sort("snr")
    assert table["likelihood_ratio"][0] > 1
    assert (np.diff(table["likelihood_ratio"]) > 0).all()


@pytest.mark.filterwarnings("ignore:Keyword name", "ignore:Attribute `settings`")
def test_astropy_writes_the_table_as_it_is(tmp_path):
    finder = NeymanPearsonFinder(np.full(IMAGE.shape, 5.0) * u.Jy, np.float32(3), spectrum=0)
    table = finder(IMAGE * u.Jy)
    table.write(tmp_path / "stars.ecsv")
    assert QTable.read(tmp_path / "stars.ecsv").meta == table.meta
    table.write(tmp_path / "stars.fits")
    np.testing.assert_array_equal(QTable.read(tmp_path / "stars.fits")["flux"], table["flux"])
