"""What programs written for DAOStarFinder do with it. These hold in photutils 2.3 and 3."""

import json
import pickle
import re
import warnings

import astropy.units as u
import numpy as np
import photutils
import pytest
import yaml
from astropy.io import fits
from astropy.table import QTable, vstack
from astropy.utils.exceptions import AstropyUserWarning
from photutils.detection import DAOStarFinder

from astropeaks import NeymanPearsonFinder
from astropeaks.io import write_catalog
from tests.detection.starfields import assert_same_rows, field, found, noise

IMAGE, POSITIONS = field()
IS_OLD = photutils.__version__.startswith("2.")


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(each.message) for each in caught]


def inside(table, sharpness, roundness):
    ranges = {"sharpness": sharpness, "roundness1": roundness, "roundness2": roundness}
    return np.all([(a <= table[n]) & (table[n] <= b) for n, (a, b) in ranges.items()], axis=0)


def test_chosen_ranges_are_plain_cuts():
    image, _ = field((256, 256), (3, 30), spacing=16)
    every = NeymanPearsonFinder(5, 3, sharpness_range=None, roundness_range=None)(image)
    table = NeymanPearsonFinder(5, 3, sharpness_range=(0.4, 0.6), roundness_range=(-0.3, 0.3))(
        image
    )
    kept = inside(every, (0.4, 0.6), (-0.3, 0.3))
    assert 0.2 < kept.mean() < 0.8
    np.testing.assert_array_equal(table["x_centroid"], every["x_centroid"][kept])


def test_chosen_ranges_on_the_spitzer_image(real_data):
    image = fits.getdata(real_data / "images" / "spitzer_example_image.fits")
    ranges = {"sharpness_range": (0.55, 0.75), "roundness_range": (-0.3, 0.3)}
    table = NeymanPearsonFinder(fwhm=1.8, **ranges)(image)
    assert len(table) > 300
    assert inside(table, *ranges.values()).all()


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_the_default_ranges_stay_lenient_when_typed():
    image, _ = field((256, 256), (3, 5), spacing=16)
    table = NeymanPearsonFinder(5, 3)(image)
    assert not inside(table, (0.2, 1), (-1, 1)).all()
    for typed in (
        {"sharpness_range": [0.2, 1], "roundness_range": np.array([-1, 1])},
        {"sharplo": 0.2, "sharphi": 1.0, "roundlo": -1.0},
    ):
        assert_same_rows(NeymanPearsonFinder(5, 3, **typed)(image), table)


def test_a_subclass_with_daostarfinders_arguments():
    class Brightest(NeymanPearsonFinder):
        def __init__(self, fwhm):
            self.fwhm = fwhm
            super().__init__(5, self.fwhm)

        def find_stars(self, data, mask=None):
            table = super().find_stars(data, mask)
            return table[table["peak"] == table["peak"].max()]

    finder = Brightest(2.0)
    finder.fwhm = 3.0
    assert len(finder(IMAGE)) == 1
    assert finder.fwhm == finder(IMAGE).meta["fwhm"] == 3


@pytest.mark.parametrize("start", [{"threshold": 5}, {"snr": 5}, {"scale_threshold": False}])
def test_threshold_eff_can_be_set(start):
    finder = NeymanPearsonFinder(fwhm=3, **start)
    gain = DAOStarFinder(1, 3).threshold_eff if finder.scale_threshold else 1
    finder.threshold_eff = 60 * gain
    assert finder.threshold_eff == pytest.approx(60 * gain)
    expected = NeymanPearsonFinder(60, 3, scale_threshold=finder.scale_threshold)(IMAGE)
    assert 0 < len(expected) < len(POSITIONS)
    assert_same_rows(finder(IMAGE), expected, 1e-9)


def test_threshold_eff_needs_a_width():
    with pytest.raises(ValueError, match="fwhm in pixels"):
        NeymanPearsonFinder(5).threshold_eff = 3


def test_the_attributes_of_photutils_2():
    finder = NeymanPearsonFinder(5, 3)
    assert (finder.sharplo, finder.roundhi, finder.brightest) == (0.2, 1, None)
    finder.brightest, finder.peakmax, finder.sharplo, finder.sharphi = 3, 90, 1.5, 2
    assert (finder.n_brightest, finder.peak_max, finder.sharpness_range) == (3, 90, (1.5, 2))


def test_columns_and_warnings_are_those_of_the_installed_photutils():
    ours, theirs = (kind(5, 3)(IMAGE) for kind in (NeymanPearsonFinder, DAOStarFinder))
    assert ours.colnames[:11] == theirs.colnames
    assert ours[:3][0]["x_centroid"] == ours["x_centroid", "n_pixels"][0][0] == ours[0][1]
    assert ours.columns[1].description
    with pytest.raises(KeyError):
        ours["x"]
    assert len(vstack([ours, theirs])) == len(ours) + len(theirs)
    said = warnings_of(lambda: NeymanPearsonFinder(5, 3, sharplo=0.3, brightest=4)(IMAGE)["npix"])
    assert len(said) == (0 if IS_OLD else 3)


@pytest.mark.parametrize("unit", [1, u.Jy])
def test_tables_stack_and_save_as_quietly_as_daostarfinders(tmp_path, unit):
    frames = [(scale * field(seed=scale)[0] * unit, 5.0 * scale * unit) for scale in (1, 2, 3)]
    counts = []
    for kind in (DAOStarFinder, NeymanPearsonFinder):
        tables = [kind(threshold, 3)(image) for image, threshold in frames]
        path = tmp_path / f"{kind.__name__}.fits"
        counts.append(len(warnings_of(lambda: tables[0][:9].write(path))))  # noqa: B023
    assert counts[1] <= counts[0]
    assert not warnings_of(lambda: vstack(tables).write(tmp_path / "a.ecsv"))
    assert QTable.read(tmp_path / "a.ecsv").meta["pixel_noise"] == tables[2].meta["pixel_noise"]
    assert fits.getval(path, "snr_threshold", 1) == pytest.approx(5, rel=0.1)


def test_tables_and_their_metadata_travel(tmp_path):
    table = NeymanPearsonFinder(5, 3)(IMAGE)
    assert yaml.safe_load(yaml.safe_dump(table.meta)) == json.loads(json.dumps(table.meta))
    assert_same_rows(pickle.loads(pickle.dumps(table)), table)
    write_catalog(table, tmp_path / "a.reg")
    assert (tmp_path / "a.reg").read_text().count("point(") == len(table)


@pytest.mark.parametrize("options", [{}, {"min_separation": 6}])
def test_a_low_threshold_says_how_many_rows_are_noise(options):
    image, positions = field((256, 256))
    with pytest.warns(AstropyUserWarning, match="rows are noise") as caught:
        table = NeymanPearsonFinder(1, 3, **options)(image)
    stated = int(re.search(r"About ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    assert stated == pytest.approx(len(table) - found(table, positions).sum(), rel=0.15)


def test_no_such_warning_when_most_rows_are_stars():
    image, _ = field((256, 256))
    assert not warnings_of(lambda: NeymanPearsonFinder(1, 3, n_brightest=50)(image))
    assert not warnings_of(lambda: NeymanPearsonFinder(3.5, 3)(image))
    blank = noise((64, 64), np.random.default_rng(0))
    assert not warnings_of(lambda: NeymanPearsonFinder(1, 3, xycoords=[(9, 9)] * 20)(blank))
