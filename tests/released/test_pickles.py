"""Finders that a release pickled still work. A sample is never written again."""

import copy
import gzip
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks import (
    Band,
    BetaProfile,
    HealpixFinder,
    MexicanHat2DKernel,
    MultiBandFinder,
    NeymanPearsonFinder,
)
from astropeaks.detection import pickles
from tests.cli.files import sky_values
from tests.detection.starfields import assert_same_rows, field, found, gaussian

pytestmark = pytest.mark.filterwarnings("error::astropy.utils.exceptions.AstropyUserWarning")

IMAGE, STARS = field()
PSF = gaussian(3.0)(*np.mgrid[-6:7, -6:7])
# The arguments of the flat finders in the samples.
FLAT = {
    "plain": {"threshold": 5.0, "fwhm": 3.0, "n_brightest": 20},
    "psf": {"psf": PSF, "spectrum": 0.0, "n_spurious": 0.01},
    "kernel": {"fwhm": 3.0, "kernel": MexicanHat2DKernel(3.0, x_size=15, y_size=15)},
    "profile": {"fwhm": 3.0, "profile": BetaProfile(0.5), "gain": 2.0, "rivals": False},
}


def sample(name):
    path = Path(__file__).parent / "samples" / f"{name}.pickle.gz"
    return pickle.loads(gzip.decompress(path.read_bytes()))


def reloaded(finder):
    return pickle.loads(pickle.dumps(finder))


@pytest.mark.parametrize(
    ("release", "name"),
    [*(("0.1", n) for n in FLAT if n != "profile"), *(("0.2", n) for n in FLAT)],
)
def test_a_flat_finder(release, name):
    old, new = sample(f"{release}-finders")[name], NeymanPearsonFinder(**FLAT[name])
    assert repr(old) == repr(new)
    assert_same_rows(old(IMAGE), new(IMAGE), rtol=1e-9)
    old.exclude_border = True
    assert reloaded(old).exclude_border


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_finder_for_maps(release):
    old, new = sample(f"{release}-finders")["sky"], HealpixFinder(2 * u.deg, snr=6)
    new.frequency = 100 * u.GHz
    assert vars(old) == vars(new)
    assert len(old(sky_values() * u.uK, galactic_cut=70 * u.deg)) == 3


def test_a_finder_for_bands():
    old, new = sample("0.2-finders")["bands"], MultiBandFinder([1.0, 0.5], snr=6)
    assert vars(old) == vars(new)
    other = IMAGE / 2 + np.random.default_rng(5).normal(size=IMAGE.shape)
    assert found(old([Band(IMAGE, 3.0), Band(other, 3.0)]), STARS).all()


def test_a_finder_that_0_2_calibrated(recwarn):
    finder = sample("0.2-calibrated")
    table = finder(IMAGE)
    assert (finder.fwhm, finder.snr) == (3.0, 6)
    assert found(table, STARS).all()
    asks_again = any("must be calibrated again" in str(each.message) for each in recwarn)
    assert asks_again == (table.meta["fwhm_origin"] != "calibration")


def test_a_calibration_of_another_class_is_asked_for_again(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickles, "Reference", type("Reference", (), {}))
        finder = sample("0.2-calibrated")
    for each in (finder, reloaded(finder)):
        with pytest.warns(AstropyUserWarning, match="must be calibrated again"):
            assert_same_rows(each(IMAGE), NeymanPearsonFinder(fwhm=3.0, snr=6)(IMAGE))
    assert finder.calibrated(IMAGE)(IMAGE).meta["fwhm_origin"] == "calibration"


def test_a_calibration_lasts_as_long_as_its_release(monkeypatch):
    finder = NeymanPearsonFinder(fwhm=3.0).calibrated(IMAGE)
    assert_same_rows(reloaded(finder)(IMAGE), finder(IMAGE))
    stored = pickle.dumps(finder)
    monkeypatch.setattr(pickles, "__version__", "99")
    with pytest.warns(AstropyUserWarning, match="must be calibrated again"):
        pickle.loads(stored)(IMAGE)


def test_a_pickle_names_no_inner_class():
    stored = pickle.dumps(NeymanPearsonFinder(**FLAT["psf"]), protocol=0)
    assert stored.count(b"astropeaks.") == 1


class Labelled(NeymanPearsonFinder):
    def __init__(self, label):
        super().__init__(fwhm=3.0)
        self.label = label


def test_a_subclass_keeps_its_attributes():
    finder = reloaded(Labelled("mine"))
    assert (type(finder), finder.label, finder.fwhm) == (Labelled, "mine", 3.0)


def test_a_copy_keeps_the_executor():
    with ThreadPoolExecutor(1) as executor:
        assert copy.copy(NeymanPearsonFinder(executor=executor)).executor is executor
