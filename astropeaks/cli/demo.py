"""``astropeaks demo``: search simulated data, where the truth is known."""

import itertools
import os
import warnings
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

import astropy.units as u
import numpy as np
import photutils
from astropy.table import QTable
from numpy.typing import NDArray
from photutils.detection import DAOStarFinder
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial.distance import cdist

from astropeaks.cli import outputs
from astropeaks.cli.messages import compiling_notice, say
from astropeaks.detection.daofind.tables import use_new_names
from astropeaks.detection.finder import NeymanPearsonFinder
from astropeaks.simulation import add_sources, gaussian_field

_SIDE, _FWHM, _STARS = 512, 3.0, 200
# Peaks, in σ of a pixel: from beyond the reach of any finder to within that of all.
_FAINTEST, _BRIGHTEST = 1.5, 15.0
# A quarter of the resolution of Planck's 30 GHz map still samples its beam, and takes seconds.
_CHANNEL, _NSIDE, _SKY_SOURCES = 30, 256, 300


def run(options: Namespace) -> int:
    """Print both searches and save the picture; return the exit status."""
    picture = _picture_path(options)
    rng = np.random.default_rng(options.seed)
    with compiling_notice():
        _search_image(rng, picture, options.overwrite)
    say()
    if find_spec("healpy"):
        _search_sky(rng)
    else:
        say("The all-sky part is left out: it needs healpy, which is not installed.")
    say()
    if picture:
        say(f"Wrote {picture}, an overview of the search of the image.")
    say("For your own data: astropeaks find FILE")
    return 0


def _picture_path(options: Namespace) -> Path | None:
    if options.no_plot:
        return None
    if options.plot:
        outputs.require_suffix(options.plot, "--plot", outputs.PICTURE_SUFFIXES)
        outputs.require_free(Path(options.plot), options.overwrite)
        return Path(options.plot)
    numbers = itertools.chain([""], map("-{}".format, itertools.count(2)))
    names = (Path(f"astropeaks-demo{number}.png") for number in numbers)
    path = next(name for name in names if options.overwrite or not os.path.lexists(name))
    try:
        outputs.require_free(path, options.overwrite)
    except OSError as error:
        warnings.warn(f"no picture is saved: {error}", stacklevel=1)
        return None
    return path


def _search_image(rng: np.random.Generator, picture: Path | None, overwrite: bool) -> None:
    say(f"A simulated image: {_SIDE} × {_SIDE} pixels of white noise, with {_STARS} stars")
    say(f"of FWHM {_FWHM:g} pixels and peaks from {_FAINTEST:g} to {_BRIGHTEST:g} times the noise.")
    stars = rng.uniform(3 * _FWHM, _SIDE - 3 * _FWHM, (_STARS, 2))
    peaks = np.geomspace(_FAINTEST, _BRIGHTEST, _STARS)
    noise = gaussian_field((_SIDE, _SIDE), rng=rng)
    image = add_sources(noise, stars[:, 0], stars[:, 1], peaks, _FWHM)
    inspection = NeymanPearsonFinder(fwhm=_FWHM, snr=5).inspect(image)
    catalogs = {
        "NeymanPearsonFinder, 5σ": inspection.catalog(),
        "NeymanPearsonFinder, n_spurious=2": inspection.catalog(n_spurious=2),
        "DAOStarFinder, 5σ": DAOStarFinder(5.0, _FWHM)(image),
        "DAOStarFinder, 3σ": DAOStarFinder(3.0, _FWHM)(image),
        "DAOStarFinder, 5σ, tuned": _tuned_daofind()(image),
    }
    _say_scores({name: _score(_pixels(rows), stars, _FWHM) for name, rows in catalogs.items()})
    if picture:
        outputs.save_overview(inspection, picture, overwrite)


def _tuned_daofind() -> DAOStarFinder:
    """Return it at its deepest: with a wide kernel, and without its cuts on shape."""
    if photutils.__version__.startswith("2."):
        bounds = {"sharplo": -np.inf, "sharphi": np.inf, "roundlo": -np.inf, "roundhi": np.inf}
        return DAOStarFinder(5.0, _FWHM, sigma_radius=4, **bounds)
    return DAOStarFinder(5.0, _FWHM, sigma_radius=4, sharpness_range=None, roundness_range=None)


def _search_sky(rng: np.random.Generator) -> None:
    from astropeaks.healpix.finder import HealpixFinder
    from astropeaks.simulation.sky import simulate_sky

    sky = simulate_sky(_CHANNEL, nside=_NSIDE, n_sources=_SKY_SOURCES, rng=rng)
    truth = sky.sources
    say(f"A simulated Planck {_CHANNEL} GHz sky at nside {_NSIDE}: the CMB, noise,")
    fluxes = truth["flux"].to_value(u.Jy)
    say(f"and {len(truth)} sources from {fluxes.min():.1f} to {fluxes.max():.0f} Jy.")
    finder = HealpixFinder(fwhm=sky.fwhm, frequency=sky.frequency, n_spurious=2)
    catalog = finder(sky.map, nest=False, frame="galactic", temperature="cmb")
    found, true = (c.cartesian.xyz.value.T for c in (catalog["sky_centroid"], truth["position"]))
    _say_scores({"HealpixFinder, n_spurious=2": _score(found, true, sky.fwhm.to_value(u.rad))})


def _pixels(catalog: QTable) -> NDArray:
    use_new_names(catalog)
    return np.column_stack([catalog["x_centroid"], catalog["y_centroid"]])


def _score(rows: NDArray, sources: NDArray, radius: float) -> tuple[int, int, int]:
    """The sources found and missed, and the false rows. A row counts for one source at most."""
    pairs = maximum_bipartite_matching(csr_matrix(cdist(rows, sources) <= radius))
    found = int(np.sum(pairs >= 0))
    return found, len(sources) - found, len(rows) - found


def _say_scores(scores: dict[str, tuple[int, int, int]]) -> None:
    say()
    for name, counts in {"": ("found", "missed", "false"), **scores}.items():
        say(f"  {name:<34}" + "".join(f"{count:>8}" for count in counts))
