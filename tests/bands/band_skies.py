"""Skies in several bands, made in harmonic space without the package, and the exact filter."""

from dataclasses import dataclass

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.coordinates import SkyCoord
from scipy.special import j0

from astropeaks import Band

T_CMB = 2.7255 * u.K


@dataclass(frozen=True)
class Channel:
    ghz: float
    arcmin: float
    noise: float  # µK deg

    @property
    def jy_per_uk_sr(self):
        equivalence = u.thermodynamic_temperature(self.ghz * u.GHz, T_CMB)
        return (1 * u.uK).to_value(u.Jy / u.sr, equivalence)

    @property
    def uk_per_y(self):
        x = self.ghz / 56.79
        return 2.7255e6 * (x / np.tanh(x / 2) - 4)

    @property
    def white(self):
        return (self.noise * np.pi / 180) ** 2

    def beam(self, lmax):
        return hp.gauss_beam(np.radians(self.arcmin / 60), lmax)

    def band(self, values, **options):
        given = {"frequency": self.ghz * u.GHz, "pixel_window": False} | options
        return Band(
            values if hasattr(values, "unit") else values << u.uK, self.arcmin * u.arcmin, **given
        )


WIDE = [Channel(23, 100, 6.0), Channel(41, 80, 5.0), Channel(94, 70, 7.0)]
LFI = [Channel(28.4, 32.3, 2.5), Channel(44.1, 27.0, 2.7), Channel(70.4, 13.2, 3.5)]
HFI = [
    Channel(100, 9.68, 1.29),
    Channel(143, 7.30, 0.55),
    Channel(217, 5.02, 0.78),
    Channel(353, 4.94, 2.56),
]


def cmb_spectrum(lmax):
    """In µK²: a plateau, three acoustic peaks and their damping."""
    ell = np.maximum(np.arange(lmax + 1.0), 2)
    peaks = [(220, 95, 4400), (540, 90, 1300), (815, 95, 1500)]
    power = 1250 * np.exp(-((ell / 1500) ** 2.2))
    power += sum(top * np.exp(-0.5 * ((ell - at) / width) ** 2) for at, width, top in peaks)
    return 2 * np.pi * power / (ell * (ell + 1))


def random_alm(spectrum, rng):
    lmax = len(spectrum) - 1
    alm = rng.standard_normal((hp.Alm.getsize(lmax), 2)) @ [1, 1j] / np.sqrt(2)
    alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
    return hp.almxfl(alm, np.sqrt(spectrum))


def empty_maps(channels, nsides, seed):
    """RING maps in µK of one CMB, each with its own beam and noise."""
    rng, nsides = np.random.default_rng(seed), np.broadcast_to(nsides, len(channels)).tolist()
    lmax = min(3 * max(nsides), 4000)
    alm = random_alm(cmb_spectrum(lmax), rng)
    maps = []
    for channel, nside in zip(channels, nsides, strict=True):
        sky = hp.alm2map(hp.almxfl(alm, channel.beam(lmax)), nside).astype("f4")
        rms = np.float32(np.sqrt(channel.white / hp.nside2pixarea(nside)))
        maps.append(sky + rms * rng.standard_normal(sky.size, "f4"))
    return maps


def spread_out(count, beyond=0.0):
    """Positions spread evenly over the sky north of a latitude in degrees."""
    turn, low = np.arange(count) + 0.5, np.sin(np.radians(beyond or -90))
    lat = np.degrees(np.arcsin(1 - (1 - low) * turn / count))
    return SkyCoord(turn * 137.50776 % 360, lat, unit="deg", frame="galactic")


def south_of(latitude, nside=32):
    return hp.pix2vec(nside, np.arange(12 * nside**2))[2] < np.sin(np.radians(latitude))


def transform_of(brightness, edge, ell):
    """The transform, 1 at 0, of a surface brightness that ends at `edge` radians."""
    radius = edge * ((np.arange(1500) + 0.5) / 1500) ** 2
    weights = brightness(radius) * radius**1.5
    return j0(np.outer(ell + 0.5, radius)) @ weights / weights.sum()


def beta_transform(core_arcmin, ell):
    core = np.radians(core_arcmin / 60)
    return transform_of(lambda r: 1 / (1 + (r / core) ** 2), 10 * core, ell)


def arnaud_transform(r500_arcmin, ell):
    r500 = np.radians(r500_arcmin / 60)

    def column(radius):
        t = (np.arange(400) + 0.5) / 400
        half = np.sqrt(25 - (radius / r500) ** 2)[:, None]
        x = 1.177 * np.hypot(radius[:, None] / r500, half * t**2)
        return (half * t * x**-0.3081 * (1 + x**1.051) ** ((0.3081 - 5.4905) / 1.051)).sum(axis=1)

    return transform_of(column, 5 * r500, ell)


def multipoles(channel):
    return np.arange(int(5.5 * 2.355 / np.radians(channel.arcmin / 60)))


def add_sources(sky, channel, positions, totals, transform=1.0, edge_arcmin=0.0):
    """Add sources of `totals` µK sr, whose transform at `multipoles` is given."""
    nside, ell = hp.npix2nside(sky.size), multipoles(channel)
    radius = np.linspace(0, np.radians((3 * channel.arcmin + edge_arcmin) / 60), 800)
    window = channel.beam(ell[-1]) * transform * (2 * ell + 1) / (4 * np.pi)
    shape = j0(np.outer(radius, ell + 0.5)) @ window
    vectors = positions.cartesian.xyz.value.T.reshape(-1, 3)
    for vector, total in zip(vectors, np.broadcast_to(totals, len(vectors)), strict=True):
        pixels = hp.query_disc(nside, vector, radius[-1])
        angles = np.arccos(np.minimum(vector @ hp.pix2vec(nside, pixels), 1))
        sky[pixels] += total * np.interp(angles, radius, shape)


def exact_error(channels, totals, transform=lambda ell: 1.0):
    """The error, under the exact multi-frequency filter, of a source of `totals` µK sr over it."""
    ell = multipoles(min(channels, key=lambda channel: channel.arcmin))
    beams = np.transpose([channel.beam(ell[-1]) for channel in channels])
    covariance = cmb_spectrum(ell[-1])[:, None, None] * beams[:, :, None] * beams[:, None]
    covariance += np.diag([channel.white for channel in channels])
    source = beams * totals * np.reshape(transform(ell), (-1, 1))
    information = np.sum(source * np.linalg.solve(covariance, source[..., None])[..., 0], axis=1)
    return np.sum((2 * ell + 1) / (4 * np.pi) * information) ** -0.5


def power_law(channels, index):
    """µK sr in each band, for 1 Jy in the first."""
    return np.array([(c.ghz / channels[0].ghz) ** index / c.jy_per_uk_sr for c in channels])


def compton(channels):
    """µK sr in each band, for a Y of 1 arcmin²."""
    return np.array([channel.uk_per_y for channel in channels]) * np.radians(1 / 60) ** 2


def matches(table, positions, radius):
    """The rows nearest to some positions, and which of them lie within a radius."""
    row, offset, _ = positions.match_to_catalog_sky(table["sky_centroid"])
    return table[row], offset < radius
