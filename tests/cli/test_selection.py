"""The maps and the counts that the command writes beside a catalogue."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from astropeaks.cli.main import main
from astropeaks.io import read_catalog, read_map
from tests.bands.band_images import lattice, noise, stars
from tests.healpix import skies
from tests.healpix.skies import hp

PRODUCTS = "--deboost --counts ./ --limit-map ./ --completeness-map ./ --residual ./ -q"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    light = stars((100, 100), lattice(100, 25), 100, 3)
    sky = skies.gaussians(64, skies.galactic([0, 180], [80, 80]), 50, 3 * u.deg)
    for n, image in enumerate(light + noise(2, 100, 0)):
        fits.writeto(f"image{n}.fits", image)
        hp.write_map(f"map{n}.fits", sky + skies.white_sky(64, n), coord="G", column_units="MJy/sr")


def run(words):
    return main(["find", *words.split()])


@pytest.mark.parametrize(
    ("files_", "name"),
    [("image0.fits", "image0"), ("image0.fits image1.fits --combine", "image0_combined")],
)
def test_images(files_, name):
    assert run(f"{files_} --fwhm 3 {PRODUCTS} --at-flux 100") == 0
    table, counts = (read_catalog(f"{name}_{kind}.ecsv") for kind in ("sources", "counts"))
    assert counts["n"].sum() == len(table["deboosted_flux"]) == 9
    assert np.median(fits.getdata(f"{name}_completeness.fits")) == 1
    assert 5 < np.median(fits.getdata(f"{name}_limit.fits")) < 30
    assert fits.getdata(f"{name}_residual.fits").max() < 5


@pytest.mark.parametrize(
    ("files_", "name"), [("map0.fits", "map0"), ("map0.fits map1.fits --combine", "map0_combined")]
)
def test_maps(files_, name):
    more = "--at-flux 1mJy --count-edges 1e4Jy,1e6Jy --source-weights ./ --taper 2deg"
    assert (
        run(f"{files_} --fwhm 3deg --no-pixel-window --galactic-cut 72deg {PRODUCTS} {more}") == 0
    )
    assert read_catalog(f"{name}_counts.ecsv")["n"][0] == 2
    left, weights = (read_map(f"{name}_{kind}.fits") for kind in ("residual", "weights"))
    assert left.unit == u.MJy / u.sr
    assert left.values.max() < 5
    assert len(np.unique(weights.values)) > 3
    assert np.nanmax(read_map(f"{name}_completeness.fits").values) < 1e-3


def test_bands_at_given_positions(tmp_path):
    np.savetxt("list.txt", lattice(100, 25)[:2], header="x y")
    assert run("image0.fits image1.fits --combine --fwhm 3 --positions list.txt -q -o at.ecsv") == 0
    np.testing.assert_allclose(read_catalog("at.ecsv")["flux_2"], 100, rtol=0.2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--completeness-map ./", "needs --at-flux"),
        ("--taper 1deg", "describes --source-weights"),
        ("--counts ./ --count-edges 2,1", "rising fluxes"),
        ("--counts ./ --count-edges 1,2Jy", "rising fluxes"),
        ("--completeness-map ./ --at-flux much", "not a positive flux"),
        ("--deboost --positions list.txt", "not allowed with --positions"),
        ("--deboost --hdu all", "takes one chip"),
    ],
)
def test_mistakes(words, message, capsys):
    try:
        status = run(f"image0.fits {words}")
    except SystemExit as stop:
        status = stop.code
    assert status == 2
    assert message in capsys.readouterr().err
