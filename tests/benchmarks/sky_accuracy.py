"""Accuracy of all-sky catalogues.

Run with ``python -m tests.benchmarks.sky_accuracy [PART ...]``. The parts are wmap and degraded,
which need ASTROPEAKS_DATA, and optimal, false, dust, polarization, planck30 and planck143.
"""

import os
import sys
import warnings
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm

from astropeaks import HealpixFinder, MexicanHat2DKernel
from astropeaks.simulation import simulate_sky
from tests.healpix import skies

NSIDE = 256
FWHM = 3 * hp.nside2resol(NSIDE) * u.rad


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def data_folder():
    return Path(os.environ["ASTROPEAKS_DATA"], "sky")


def wmap():
    table = skies.search_wmap(data_folder())
    rows, confirmed, found, ratios = skies.score_wmap(table, data_folder())
    header("WMAP K map at S/N 5, over 30° from the plane", "Result")
    row(
        "Rows in the Planck 30 GHz or WMAP catalogue",
        f"{confirmed} of {rows} ({confirmed / rows:.1%})",
    )
    row("WMAP sources above 2 Jy that are found", f"{found.sum()} of {found.size}")
    row("Their median flux over WMAP's", f"{np.median(ratios):.3f}")
    rows, confirmed = skies.confirmed_beyond(table, data_folder(), 10)
    header("The same search, nearer to the plane", "Result")
    row("Rows beyond 10° that are confirmed", f"{confirmed:.0f} of {rows} ({confirmed / rows:.1%})")
    found = skies.found_beside_plane(table, data_folder())
    row("Planck's sources above 1 Jy at 10° to 20°", f"{found.sum()} of {found.size}")


def degraded():
    header("Planck at nside 128", "Rows", *skies.RADIO_SOURCES)
    for name in ("HFI_SkyMap_100_128_R2.00_RING.fits", "HFI_SkyMap_857_128_R2.00_NESTED.fits"):
        with warnings.catch_warnings(action="ignore"):
            table = HealpixFinder()(data_folder() / name)
        cells = []
        for position in skies.RADIO_SOURCES.values():
            offsets = position.separation(table["sky_centroid"]).arcmin
            nearest = table[offsets.argmin()]
            found = f"{nearest['psf_flux']:.0f}, S/N {nearest['snr']:.0f}, {offsets.min():.0f}′ off"
            cells.append(found if offsets.min() < 30 else "not found")
        row(f"{table.meta['frequency_ghz']:g} GHz", len(table), *cells)


def measured(places, seed, mask=None):
    """S/N, amplitude and its error, over the exact filter's, of sources of its S/N 10."""
    background, error = skies.red_sky(NSIDE, FWHM, seed)
    sky = background + skies.gaussians(NSIDE, places, 10 * error, FWHM)
    table = HealpixFinder(FWHM, pixel_window=False)(sky, mask)
    rows, offset, _ = places.match_to_catalog_sky(table["sky_centroid"])
    copies = np.sum(places[:, None].separation(table["sky_centroid"]) < FWHM, axis=1)
    snr, amplitude, stated = (table[name][rows] for name in ("snr", "amplitude", "amplitude_err"))
    values = np.where(offset < FWHM / 2, [snr / 10, amplitude / error, stated / error], np.nan)
    return np.vstack([values, copies])


def optimal():
    places = skies.awkward_places(FWHM)
    everywhere = np.concatenate(list(places.values()))
    kinds = np.repeat(list(places), [len(positions) for positions in places.values()])
    results = np.stack([measured(everywhere, seed) for seed in range(6)], axis=-1)
    results = {kind: results[:, kinds == kind].reshape(4, -1) for kind in places}
    # A sky has only two poles, so they need many more skies.
    mask = skies.outside(NSIDE, places["poles"], 12 * u.deg)
    results["poles"] = np.hstack([measured(places["poles"], seed, mask) for seed in range(100)])
    header(
        "Red sky, 3-pixel beam, against the exact filter",
        *("Sources", "Missed", "Twice", "S/N ratio", "Flux bias", "Scatter ratio", "Error ratio"),
    )
    for kind, (snr, flux, stated, copies) in results.items():
        bias = f"{np.nanmean(flux) / 10 - 1:+.1%} ± {np.nanstd(flux) / 10 / snr.size**0.5:.1%}"
        counts = snr.size, np.isnan(snr).sum(), np.sum(copies > 1)
        scatter, error = f"{np.nanstd(flux):.2f}", f"{np.nanmean(stated):.2f}"
        row(
            f"Patch {kind}" if kind != "poles" else "Poles",
            *counts,
            f"{np.nanmean(snr):.3f}",
            bias,
            scatter,
            error,
        )


def false(repeats=12):
    mask, rms = skies.mask_and_depth(NSIDE)
    cases = {
        "White noise": (0.0, 1.0, {}),
        "Red sky": (1.0, 1.0, {}),
        "Red, masked, uneven noise": (1.0, rms, {"mask": mask}),
        "The same, with its variance": (1.0, rms, {"mask": mask, "variance": rms**2}),
    }
    asked = np.array([5, 50, 300])
    header(f"False rows ÷ `n_spurious`, in {repeats} skies", *asked)
    finder = HealpixFinder(FWHM, n_spurious=300)
    for n, (name, (knee, noise, options)) in enumerate(cases.items()):
        counts = np.zeros(3)
        for seed in range(n * repeats, (n + 1) * repeats):
            table = finder(skies.red_sky(NSIDE, FWHM, seed, knee=knee, rms=noise)[0], **options)
            counts += [np.sum(table["n_spurious"] <= limit) for limit in asked]
        row(
            name,
            *(f"{c / a:.2f} ± {a**-0.5:.2f}" for c, a in zip(counts, repeats * asked, strict=True)),
        )


def dust(repeats=8):
    header(f"`n_spurious=10` beyond 10°, in {repeats} skies", "False rows", "Real sources")
    for level, contrast in ((0, 0.0), (60, 0.5), (150, 0.8)):
        counts = []
        for seed in range(repeats):
            options = {"dust": level * u.uK, "dust_contrast": contrast}
            sky = simulate_sky(30, nside=NSIDE, n_sources=1000, rng=seed, **options)
            table = HealpixFinder(sky.fwhm, n_spurious=10)(sky.map, galactic_cut=10 * u.deg)
            offset = table["sky_centroid"].match_to_catalog_sky(sky.sources["position"])[1]
            counts.append([np.sum(offset > sky.fwhm), np.sum(offset < sky.fwhm / 2)])
        false_rows, real = np.mean(counts, axis=0)
        error = (false_rows / repeats) ** 0.5
        row(f"{level} µK, contrast {contrast}", f"{false_rows:.1f} ± {error:.1f}", f"{real:.0f}")


def polarization():
    places = np.concatenate([skies.spiral(600), skies.galactic([10, 200], [89.7, -89.7])])
    angles = np.random.default_rng(0).uniform(0, 180, len(places)) * u.deg
    backgrounds, errors = zip(*(skies.red_sky(NSIDE, FWHM, seed) for seed in range(3)), strict=True)
    header("Sources 20% polarised", "Worst share", "Worst angle", "Scatter of Q", "Of U")
    for snr in (500, 30):
        maps, places = skies.polarized(NSIDE, places, snr * errors[0], 0.2, angles, FWHM)
        table = HealpixFinder(FWHM, pixel_window=False)(maps + backgrounds, polarization="cosmo")
        rows = table[places.match_to_catalog_sky(table["sky_centroid"])[0]]
        share = (rows["p_flux"] / rows["psf_flux"]).value
        wrong = ((rows["p_angle"] - angles).to_value(u.deg) + 90) % 180 - 90
        flux = 0.2 * snr * errors[0] * 1.1331 * FWHM**2
        truths = {"q_flux": flux * np.cos(2 * angles), "u_flux": flux * np.sin(2 * angles)}
        pulls = (((rows[k] - v) / rows[k + "_err"]).to_value(u.one) for k, v in truths.items())
        worst = f"{abs(share - 0.2).max():.4f} off", f"{abs(wrong).max():.1f}° off"
        row(f"S/N {snr} in I", *worst, *(f"{pull.std():.2f}" for pull in pulls))


def completeness(sky, table):
    """The flux in mJy at which 90% are found, from a fitted error function; and the false rows."""
    truth, flux = sky.sources["position"], sky.sources["flux"].to_value(u.mJy)
    found = truth.match_to_catalog_sky(table["sky_centroid"])[1] < sky.fwhm / 2
    false_rows = np.sum(table["sky_centroid"].match_to_catalog_sky(truth)[1] > sky.fwhm)
    sign, scale = np.where(found, 1, -1), np.median(flux)

    def cost(p):
        # The floor is for sources lost to a neighbour, whatever their flux.
        return -np.log(1e-3 + norm.cdf(sign * (flux / scale - p[0]) / p[1])).sum()

    middle, width = minimize(cost, [1.0, 0.3], method="Nelder-Mead").x
    return scale * (middle + norm.ppf(0.9) * width), false_rows


def best_wavelet(sky):
    """The second Mexican hat at the scale that leaves the least noise about the poles."""

    def noise(kernel):
        table = HealpixFinder(sky.fwhm, kernel=kernel)(sky.map, galactic_cut=70 * u.deg)
        return np.median(table["amplitude_err"])

    scales = np.arange(7, 19) / 10
    return min((MexicanHat2DKernel(sky.fwhm, order=2, alpha=a) for a in scales), key=noise)


def planck(channel, count, flux_range):
    sky = simulate_sky(channel, rng=channel, n_sources=count, flux_range=flux_range * u.mJy)
    wavelet = best_wavelet(sky)
    title = f"Simulated {channel} GHz, nside {hp.npix2nside(sky.map.size)}, S/N 5"
    header(title, "90% complete at (mJy)", "False rows", "Expected")
    for name, kernel in {
        "Default": None,
        f"Second Mexican hat, α = {wavelet.alpha:g}": wavelet,
    }.items():
        table = HealpixFinder(sky.fwhm, frequency=sky.frequency, kernel=kernel)(sky.map)
        limit, false_rows = completeness(sky, table)
        row(name, f"{limit:.0f}", false_rows, f"{table.meta['n_spurious_expected']:.1f}")


PARTS = {
    "wmap": wmap,
    "degraded": degraded,
    "optimal": optimal,
    "false": false,
    "dust": dust,
    "polarization": polarization,
    "planck30": lambda: planck(30, 1500, (200, 800)),
    "planck143": lambda: planck(143, 3000, (80, 400)),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        if part not in PARTS:
            sys.exit(f"no part {part!r}; choose from {', '.join(PARTS)}")
        if part in ("wmap", "degraded") and "ASTROPEAKS_DATA" not in os.environ:
            print(f"\n{part}: skipped, since ASTROPEAKS_DATA is not set")
        else:
            PARTS[part]()
