"""Fields with real optics, sparse and crowded, beside crowdsource if that is installed.

Run with ``python -m tests.benchmarks.optics [SEED]``.
"""

import sys
import time
from importlib.util import find_spec

import numpy as np
from astropy.table import Table

from astropeaks import NeymanPearsonFinder
from tests.engine import optics


def report(label, field, find):
    start = time.perf_counter()
    table = find()
    figures = field.score(table) | {"seconds": time.perf_counter() - start}
    print(f"| {label} | " + " | ".join(f"{k} {v:.4g}" for k, v in figures.items()), flush=True)


def crowdsource(field):
    """It is given the true PSF and noise."""
    from crowdsource import crowdsource_base, psf

    trim = len(field.psf) // 2 - 29
    model = psf.SimplePSF(field.psf[trim:-trim, trim:-trim])
    weight, flags = np.full(field.image.shape, optics.SKY**-0.5), np.zeros(field.image.shape, "i8")
    stars = crowdsource_base.fit_im(field.image, model, weight=weight, dq=flags)[0]
    names = {"x_centroid": "y", "y_centroid": "x", "x_centroid_err": "dy"}
    names |= {"psf_flux": "flux", "psf_flux_err": "dflux"}
    table = Table({ours: stars[theirs] for ours, theirs in names.items()})
    return table[table["psf_flux"] >= 5 * table["psf_flux_err"]]


def main(seed):
    NeymanPearsonFinder(fwhm=3)(optics.star_field("ground", 300, seed, 256).image)  # loads code
    for name, count in [*optics.SPARSE.items(), *optics.CROWDED]:
        field = optics.star_field(name, count, seed)
        for guess in (1, 0.8):
            finder = NeymanPearsonFinder(fwhm=guess * field.fwhm)
            label = f"{name}, {count} stars, fwhm × {guess}"
            report(label, field, lambda finder=finder, field=field: finder(field.image))
        if count > 1000 and find_spec("crowdsource"):
            report("  crowdsource", field, lambda field=field: crowdsource(field))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
