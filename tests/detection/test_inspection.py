import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import convolve_fft

from astropeaks import NeymanPearsonFinder
from tests.detection.starfields import assert_same_rows, field, places, tangent_wcs

IMAGE, POSITIONS = field((192, 256), (1, 6), spacing=24)
MASK = np.indices(IMAGE.shape)[1] < 20
OPTIONS = {"fwhm": 3, "min_separation": 4, "exclude_border": True}


@pytest.fixture(scope="module")
def look():
    return NeymanPearsonFinder(**OPTIONS).inspect(IMAGE * u.Jy, MASK, wcs=tangent_wcs())


@pytest.mark.parametrize(
    "criterion",
    [
        {},
        {"snr": 2},
        {"snr": 8},
        {"n_spurious": 10},
        {"spurious_density": 1e-5},
        {"fdr": 0.3},
        {"threshold": 3 * u.Jy},
        {"threshold": np.where(MASK[:, ::-1], 3.0, 4.0)},
    ],
    ids=lambda criterion: "".join(criterion),
)
def test_catalog_is_the_finders_table(look, criterion):
    table = NeymanPearsonFinder(**OPTIONS, **criterion)(IMAGE * u.Jy, MASK, wcs=tangent_wcs())
    assert_same_rows(look.catalog(**criterion), table)
    assert look.catalog(**criterion).meta == table.meta


def test_catalog_checks_its_criterion_and_may_be_empty(look):
    assert look.catalog(snr=100).colnames == look.catalog().colnames
    assert len(look.catalog(snr=100)) == 0
    with pytest.raises(ValueError, match="one criterion"):
        look.catalog(snr=3, fdr=0.1)
    with pytest.raises(ValueError, match="threshold has shape"):
        look.catalog(threshold=np.ones((3, 3)))
    with pytest.raises(TypeError, match="threshold must be a number"):
        look.catalog(threshold="high")


def test_changing_a_table_leaves_the_inspection_alone():
    look = NeymanPearsonFinder(fwhm=3).inspect(IMAGE)
    before = look.catalog()
    for table in (look.catalog(), look.peaks):
        for column in table.itercols():
            column[:] = 0
    assert_same_rows(look.catalog(), before)


def test_maps(look):
    for image in (look.filtered, look.residual, look.noise, look.snr):
        np.testing.assert_array_equal(np.isnan(image), MASK)
    table = look.catalog()
    columns, rows = np.round(places(table)).astype(int).T
    np.testing.assert_allclose(look.snr[rows, columns], table["snr"], rtol=0.15)
    assert np.abs(look.residual[rows, columns] / look.noise[rows, columns]).max() < 1
    assert np.nanstd(look.residual / look.noise) == pytest.approx(1, abs=0.1)


def test_the_kernel_makes_the_filtered_image(look):
    ours = convolve_fft(IMAGE, look.kernel, normalize_kernel=False, nan_treatment="fill")
    # They differ by the smooth sky that the finder takes off.
    assert np.std((ours - look.filtered)[20:-20, 40:-20]) < 0.25 * np.nanmedian(look.noise)


def test_peaks_hold_the_rejected_too(look):
    peaks = look.peaks
    assert {*map(tuple, places(peaks[peaks["accepted"]]))} == {*map(tuple, places(look.catalog()))}
    expected = look.statistics.peak_density * look.area
    # Each source hides the background peaks around it.
    assert 0.7 * expected < len(peaks) < 1.1 * expected
    assert len(look.negative_peaks) == pytest.approx(expected, rel=0.2)
    assert look.spectrum(1.0) == pytest.approx(1, rel=0.1)


def test_summary(look, monkeypatch):
    for text in (repr(look), look._repr_html_()):
        assert "256 × 192" in text
        assert f"{len(look.catalog())} at S/N ≥ 5" in text
    monkeypatch.setattr(look, "_summary", lambda: {"<b>": "<b>"})
    assert "<b>" not in look._repr_html_()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_blank_image_can_be_inspected(value):
    look = NeymanPearsonFinder(5, 3).inspect(np.full((40, 40), value))
    assert len(look.catalog()) == len(look.peaks) == len(look.negative_peaks) == 0
    assert "Sources" in repr(look)
    assert look.snr.shape == (40, 40)
