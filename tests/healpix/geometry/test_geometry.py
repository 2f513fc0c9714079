import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astropeaks.healpix.geometry.frames import source_names
from astropeaks.healpix.geometry.plane import Plane, unit_vectors
from astropeaks.healpix.geometry.rings import covering_runs, run_indices, whole_rings
from astropeaks.healpix.geometry.tiling import Tiling

hp = pytest.importorskip("healpy")


@pytest.mark.parametrize("nside", [1, 2, 16, 128])
def test_nested_indices_are_healpys(nside):
    nested = run_indices(nside, whole_rings(nside, 1, 4 * nside), True)
    np.testing.assert_array_equal(nested, hp.ring2nest(nside, np.arange(12 * nside**2)))


def test_indices_past_32_bits():
    nside = 16384
    runs = np.concatenate([whole_rings(nside, ring, ring + 1) for ring in (7, 40000, 65000)])
    expected = hp.ring2nest(nside, run_indices(nside, runs, False))
    np.testing.assert_array_equal(run_indices(nside, runs, True), expected)


@given(
    nside=st.sampled_from([3, 16, 48]),
    lon=st.floats(0, 2 * np.pi),
    lat=st.floats(-np.pi / 2, np.pi / 2),
    half_x=st.floats(0.02, 1),
    half_y=st.floats(0.02, 1),
)
def test_runs_hold_each_pixel_of_the_rectangle_once(nside, lon, lat, half_x, half_y):
    axes = Plane.at(lon, lat, 1.0, (1, 1)).axes
    pixels = run_indices(nside, covering_runs(nside, axes, half_x, half_y), False)
    x, y, out = axes @ hp.pix2vec(nside, np.arange(12 * nside**2))
    inside = np.flatnonzero((abs(x) < half_x * out) & (abs(y) < half_y * out))
    assert np.isin(inside, pixels).all()
    assert np.unique(pixels).size == pixels.size


@pytest.mark.parametrize("arcmin", [5, 32, 120])
def test_every_point_lies_well_inside_the_patch_that_owns_it(arcmin):
    fwhm = np.radians(arcmin / 60)
    tiling = Tiling(fwhm)
    points = np.random.default_rng(1).normal(size=(20000, 3))
    points = np.concatenate([points, np.eye(3), -np.eye(3)])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    owner = tiling.owner(points)
    assert set(owner) == set(range(len(tiling.cells)))
    for index, cell in enumerate(tiling.cells):
        plane = cell.plane(fwhm / 3, 6 * fwhm)
        own = points[owner == index]
        rows, columns = plane.shape
        corners = plane.to_sky(
            np.array([0, columns, columns, 0]) - 0.5, np.array([0, 0, rows, rows]) - 0.5
        )
        normals = np.cross(np.roll(corners, -1, axis=0), corners)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        assert np.arcsin(own @ normals.T).min() > 0.999 * 6 * fwhm


def test_footprints_are_what_the_cells_own_and_add_up_to_the_sphere():
    tiling, area = Tiling(0.02), 0.0
    for index, cell in enumerate(tiling.cells):
        plane = cell.plane(0.005, 0.02)
        y, x = np.indices(plane.shape)
        footprint = cell.footprint(plane)
        assert (footprint != (tiling.owner(plane.to_sky(x, y)) == index)).sum() <= 2
        area += (plane.step**2 / plane.secant(x, y) ** 3)[footprint].sum()
    assert area == pytest.approx(4 * np.pi, rel=0.005)


def test_names():
    lon, lat = np.radians([[289.951, 0.067, 359.998], [64.359, -0.059, -0.001]])
    assert source_names(unit_vectors(lon, lat)) == [
        "G289.95+64.36",
        "G000.07-00.06",
        "G000.00+00.00",
    ]
