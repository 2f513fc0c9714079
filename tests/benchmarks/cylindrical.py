"""A plate carrée map like ACT's, beside pixell's finder.

Run with ``python -m tests.benchmarks.cylindrical``; it needs pixell. The peer is given the true
spectrum and beam, on the whole strip and, as its users do, on pieces 4° high.
"""

import io
import time
from contextlib import redirect_stdout
from itertools import pairwise

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from pixell import analysis, enmap
from scipy import integrate

from astropeaks import NeymanPearsonFinder
from astropeaks.simulation.sky import cmb_spectrum
from tests.benchmarks.sky_accuracy import header, row
from tests.detection import charts

DEPTH, BRIGHT, FAINT = 10.0, 0.2, 0.0045  # µK·arcmin, Jy and Jy
TAPER = 40  # pixels; nothing is scored in the rim that the peer must taper
BANDS = np.linspace(-62, -10, 9)


def ours(image, wcs, rms):
    finder = NeymanPearsonFinder(fwhm=charts.FWHM, frequency=charts.FREQUENCY, workers=1)
    table = finder(image * u.uK, error=rms, wcs=wcs)
    return table["sky_centroid"], table["psf_flux"].value


def pixell(image, wcs, _, rows=None):
    whole, found, rows = enmap.enmap(image, wcs), [], rows or len(image)
    for start in range(0, len(image), rows):
        piece = slice(max(start - 2 * TAPER, 0), start + rows + 2 * TAPER)
        ell, taper = whole[piece].modlmap(), enmap.apod(whole[piece] * 0 + 1, TAPER)
        beam = np.exp(-0.5 * (ell * charts.FWHM.to_value(u.rad) / 2.3548) ** 2)
        white = (DEPTH * u.arcmin).to_value(u.rad) ** 2
        power = white + cmb_spectrum(np.maximum(np.array(ell), 2)) * beam**2
        noise = analysis.NmatConstcov(1 / power[None, None], taper)
        finder = analysis.FinderIterative(
            analysis.FinderSimple(noise, beam[None]),
            analysis.ModellerPerfreq(*ell.geometry, [profile()]),
        )
        with redirect_stdout(io.StringIO()):
            table = finder(whole[piece][None], snmin=5).cat
        y = whole.sky2pix([table.dec, table.ra])[0]
        found.append(table[(y >= start - 0.5) & (y < start + rows - 0.5)])
    table = np.concatenate(found)
    return SkyCoord(table["ra"], table["dec"], unit="rad"), table["flux_tot"] * 398.5


def profile():
    """Radii in radians, and the beam of unit flux."""
    fwhm = charts.FWHM.to_value(u.rad)
    radius = np.linspace(0, 4 * fwhm, 1000)
    return np.array([radius, 2 ** (-4 * (radius / fwhm) ** 2) / (1.1331 * fwhm**2)])


def is_inside(places, shape):
    return np.all((places > TAPER) & (places < np.array(shape[::-1]) - TAPER), axis=1)


def mend_pixell():
    """Version 0.32 calls scipy and numpy in two ways that they have dropped."""

    def solve(kappa, rho):
        kappa = kappa.reshape(rho.shape)  # which suits one band
        return rho / kappa, kappa**-0.5

    integrate.simps, analysis.solve_mapsys = integrate.simpson, solve


def main():
    mend_pixell()
    rng, (wcs, shape) = np.random.default_rng(0), charts.plate_carree(BANDS[0], BANDS[-1], 1000)
    places, rms = charts.grid(shape, 60, rng), charts.pixel_rms(wcs, shape, DEPTH)
    flux, truth = (
        rng.choice([BRIGHT, FAINT], len(places), p=[0.2, 0.8]),
        wcs.pixel_to_world(*places.T),
    )
    image = charts.sources(wcs, shape, places, flux * charts.MICROKELVINS_PER_JANSKY)
    image += charts.cmb(wcs, shape, rng) + rms * rng.standard_normal(shape)
    ours(image[:2000, :300], wcs, rms[:2000, :300])  # loads the compiled loops
    header(
        "S/N 5",
        "Mean flux over the truth, in 8 bands of δ",
        "Faint ones found",
        "False",
        "CPU seconds",
    )
    for name, search in {
        "astropeaks": ours,
        "pixell, whole": pixell,
        "pixell, in pieces": lambda *given: pixell(*given, rows=480),
    }.items():
        start = time.process_time()
        found, measured = search(image, wcs, rms)
        seconds = time.process_time() - start
        nearest, seen = charts.matched(wcs, places, found)
        bright, faint = (is_inside(places, shape) & (flux == level) for level in (BRIGHT, FAINT))
        bright &= seen
        found = found[is_inside(np.column_stack(wcs.world_to_pixel(found)), shape)]
        means = [
            np.mean(measured[nearest[bright & (truth.dec.deg > a) & (truth.dec.deg < b)]]) / BRIGHT
            for a, b in pairwise(BANDS)
        ]
        false_rows = np.sum(found.match_to_catalog_sky(truth)[1] > charts.FWHM)
        span = f"{min(means):.3f} to {max(means):.3f}"
        row(name, span, f"{seen[faint].mean():.1%}", false_rows, f"{seconds:.1f}")


if __name__ == "__main__":
    main()
