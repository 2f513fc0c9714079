"""Time and memory of an all-sky search, beside one pair of spherical harmonic transforms.

Run with ``python -m tests.benchmarks.sky_speed``, on a machine that is doing nothing else. It takes
about three minutes, 6 GiB of memory and 2 GB of temporary disk.
"""

import tempfile
import time
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.io import fits

from astropeaks import HealpixFinder
from astropeaks.simulation import simulate_sky
from tests.benchmarks.speed import hardware, mebibytes

NSIDE = 2048
PLANCK_COLUMNS = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS"] + [
    f"{pair}_COV" for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")
]


def timed(work):
    """Seconds on the clock, and of CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def write_planck_file(path, sky):
    """Ten columns, one pixel a row, NESTED, as Planck's frequency maps are."""
    rows = np.zeros(sky.map.size, [(name, ">f4") for name in PLANCK_COLUMNS])
    rows["I_STOKES"] = hp.reorder(sky.map.value, r2n=True) * 1e-6
    rows["II_COV"] = hp.reorder(sky.variance.value, r2n=True) * 1e-12
    table = fits.BinTableHDU(rows, name="FREQ-MAP")
    table.columns["I_STOKES"].unit, table.columns["II_COV"].unit = "K_CMB", "Kcmb^2"
    table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="GALACTIC", NSIDE=NSIDE)
    table.writeto(path)


def main():
    sky = simulate_sky(143, rng=1, n_sources=2000, flux_range=(0.05, 5) * u.Jy, uneven_noise=True)
    finder = HealpixFinder(sky.fwhm, frequency=sky.frequency)
    finder(sky.map, variance=sky.variance, galactic_cut=80 * u.deg)  # loads the compiled loops
    peer = timed(lambda: hp.alm2map(hp.map2alm(sky.map.value, lmax=2 * NSIDE, iter=0), NSIDE))

    def report(label, times, memory=""):
        wall, cpu = times
        print(f"| {label} | {wall:.1f} | {cpu:.1f} | {cpu / peer[1]:.2f} | {memory} |", flush=True)

    print(f"{hardware()}, healpy {hp.__version__}\n")
    print("| nside 2048, 7.3′ beam | Seconds | CPU seconds | CPU ÷ healpy's | MiB allocated |")
    print("|---|---|---|---|---|")
    report("healpy `map2alm(lmax=4096, iter=0)` and `alm2map`", peer)
    report("Map in memory", timed(lambda: finder(sky.map)))
    report("`inspect`, map in memory", timed(lambda: finder.inspect(sky.map)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"HFI_SkyMap_143_{NSIDE}_R3.01_full.fits")
        write_planck_file(path, sky)
        times, memory = (
            timed(lambda: HealpixFinder()(path)),
            mebibytes(lambda: HealpixFinder()(path)),
        )
        report("Ten-column NESTED Planck file, with its variance", times, f"{memory:.0f}")


if __name__ == "__main__":
    main()
