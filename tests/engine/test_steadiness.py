"""Changes that should not matter leave the catalogue of a realistic field as it was."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from astropeaks.engine.filtering.response import Filter
from astropeaks.simulation import add_sources, gaussian_field
from tests.engine import optics
from tests.engine.experiments import distances, positions, star_grid

SIZE = 256
FIELDS = {"wings": ("ground", 200), "crowd": ("space", 2000), "saturated": ("ground", 500)}
CHANGES = {
    "mirror": (lambda image: image[:, ::-1], lambda xy: xy * [-1, 1] + [SIZE - 1, 0]),
    "transpose": (np.transpose, lambda xy: xy[:, ::-1]),
    "crop": (lambda image: image[3:, 3:], lambda xy: xy + 3),
    "dither": (lambda image: np.random.default_rng(0).normal(image, 0.2), lambda xy: xy),
    "single precision": (lambda image: (image + 0.1).astype("f4"), lambda xy: xy),
}


@cache
def searched(name):
    field = optics.star_field(*FIELDS[name], seed=5, size=SIZE)
    image = np.minimum(field.image, 8000) if name == "saturated" else field.image
    finder = NeymanPearsonFinder(fwhm=field.fwhm)
    return finder, image, finder(image)


def inside(xy, rim=12):
    return np.all((xy > rim) & (xy < SIZE - 1 - rim), axis=1)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", FIELDS)
def test_the_same_rows_and_fluxes(name, change):
    (finder, image, table), (forward, back) = searched(name), CHANGES[change]
    other = finder(np.ascontiguousarray(forward(image)))
    here, there = positions(table), back(positions(other))
    assert inside(there).sum() == pytest.approx(inside(here).sum(), rel=0.03, abs=3)
    distance, row = cKDTree(there).query(here)
    assert np.sum(distance[inside(here) & (table["snr"] > 10)] > 1) <= max(0.015 * len(table), 1)
    bright = inside(here) & (table["snr"] > 20) & (distance < 1)
    assert np.median(other["psf_flux"][row[bright]] / table["psf_flux"][bright]) == pytest.approx(
        1, abs=0.01
    )


def test_a_dense_crowd_keeps_its_depth_on_a_faint_red_sky():
    field, rng = optics.star_field("ground", 2200, seed=3, size=SIZE), np.random.default_rng(0)
    red = gaussian_field(field.image.shape, lambda q: (q + 0.05) ** -2.7, rng=rng)
    red *= np.sqrt(optics.SKY) / red.std()
    finder = NeymanPearsonFinder(fwhm=field.fwhm)
    searches = [finder.inspect(field.image + level * red) for level in np.linspace(0, 0.5, 5)]
    # Under a spectrum that took the faint stars for background, a third of the rows would go.
    assert all(search.spectrum.is_white for search in searches)
    rows = [len(search.catalog()) for search in searches]
    assert min(rows) > 0.9 * np.median(rows)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_like_galaxies_do_not_become_the_psf(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(200, 200))
    places = rng.permutation(star_grid(200, 50, rng))
    for place, fwhm in zip(places, (4.0, 5.7, 5.9, 6.1, 7.5), strict=False):
        image = add_sources(image, *place[:, None], 30.0, fwhm)
    assert NeymanPearsonFinder(fwhm=4.1)(image).meta["psf_fwhm"] == pytest.approx(4, rel=0.05)


def test_a_mirror_does_not_change_what_the_shape_cuts_remove():
    y, x = np.mgrid[:300, :300] % 30 - 15
    angle, ratio = np.kron(np.mgrid[0.1:1.4:10j, 1.6:3.4:10j], np.ones((30, 30)))
    turned = (x + 1j * y) * np.exp(-1j * angle)
    image = 200 * np.exp(-((turned.real / ratio) ** 2 + turned.imag**2) / 3.25)
    image += np.random.default_rng(2).normal(size=image.shape)
    finder = NeymanPearsonFinder(fwhm=3, psf="gaussian")
    table, other = finder(image), finder(np.ascontiguousarray(image.T))
    assert table.meta["n_cut_by_shape"] > 5
    assert distances(positions(table), positions(other)[:, ::-1]).max() < 1
    assert len(table) == len(other)


def test_a_long_strip_has_a_spectrum():
    rng = np.random.default_rng(3)
    image = gaussian_field((400, 400), lambda q: 1 + (q / 0.6) ** -3, rng=rng)[:33]
    assert not NeymanPearsonFinder(fwhm=3).inspect(image).spectrum.is_white


def test_saturated_stars_cost_the_rest_of_the_field_no_depth():
    finder, _, table = searched("saturated")
    whole = finder(optics.star_field(*FIELDS["saturated"], seed=5, size=SIZE).image)
    faint = [np.median(t["amplitude_err"][t["snr"] < 10]) for t in (table, whole)]
    assert faint[0] == pytest.approx(faint[1], rel=0.05)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FIELDS)
def test_cut_outs_raise_nothing_and_find_the_bright_stars(name):
    (finder, image, table), rng, found = searched(name), np.random.default_rng(1), []
    every = positions(table)
    stars = every[(table["snr"] > 15) & (cKDTree(every).query(every, 2)[0][:, 1] > 2 * finder.fwhm)]
    for size in rng.integers(24, 120, (12, 2)):
        (x, y), rim = rng.integers(0, SIZE - size), 2 * finder.fwhm
        wanted = (stars - [x, y])[
            np.all((stars - [x, y] > rim) & (stars - [x, y] < size - rim), axis=1)
        ]
        rows = finder(image[y : y + size[1], x : x + size[0]])
        found += list(distances(wanted, positions(rows)) < 1.5) if len(wanted) else []
    assert np.mean(found) >= 0.95


@pytest.mark.parametrize(("name", "most"), [("wings", 6), ("crowd", 8)])
def test_the_image_is_filtered_only_a_few_times(name, most, monkeypatch):
    (finder, image, _), apply, passes = searched(name), Filter.apply, []
    monkeypatch.setattr(Filter, "apply", lambda *given: passes.append(1) or apply(*given))
    finder(image)
    assert 2 <= len(passes) <= most


@settings(max_examples=8)
@given(st.sampled_from(list(FIELDS)), st.integers(0, 150), st.integers(0, 150), st.floats(4, 9))
@pytest.mark.filterwarnings("ignore")
def test_every_peak_that_meets_the_criterion_is_a_row_or_is_lost(name, x, y, snr):
    finder, image, _ = searched(name)
    image = image[y : y + 100, x : x + 100].copy()
    image[17, 33] += 900
    ranges = {"sharpness_range": None, "roundness_range": None}
    inspection = NeymanPearsonFinder(fwhm=finder.fwhm, snr=snr, **ranges).inspect(image)
    peaks = inspection.peaks
    assert list(peaks["accepted"]) == list(peaks["snr"] >= snr)
    # The filter alone is an independent witness: each of its clear, lone maxima is accounted for.
    listed = np.r_[positions(peaks), positions(inspection.lost)]
    height = np.nan_to_num(inspection.snr)
    tops = np.argwhere((height == ndimage.maximum_filter(height, 9)) & (height > 2 * snr))[:, ::-1]
    # A maximum on the outermost pixels may be the flank of a star that is off the image.
    tops = tops[np.all((tops > 0) & (tops < 99), axis=1)]
    assert distances(tops, listed).max(initial=0) < 2 * finder.fwhm
