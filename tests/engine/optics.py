"""Star fields as telescopes deliver them, drawn by GalSim, and how a catalogue of one is scored."""

from dataclasses import dataclass

import galsim
import numpy as np
from scipy.spatial import cKDTree

SKY = 400.0


def _ground():
    seeing = galsim.Convolve(galsim.Kolmogorov(fwhm=2.9), galsim.Moffat(2.2, fwhm=1.0))
    return seeing.shear(g1=0.03, g2=0.02)


def _space():
    return galsim.OpticalPSF(
        lam_over_diam=2.1,
        obscuration=0.33,
        nstruts=4,
        strut_thick=0.03,
        strut_angle=0.3 * galsim.radians,
    )


def _defocused():
    ring = galsim.TopHat(5.5, flux=5.5**2) - galsim.TopHat(2.5, flux=2.5**2)
    return galsim.Convolve(ring.withFlux(1), galsim.Moffat(3, fwhm=1.8))


def _trailed():
    return galsim.Convolve(
        galsim.Box(7, 0.01).rotate(25 * galsim.degrees), galsim.Moffat(3, fwhm=2.6)
    )


def _wide(x, y):
    """`x` and `y` run from -1 to 1 over the field."""
    off_axis = (x**2 + y**2) / 2
    star = galsim.Moffat(3, fwhm=2.2 * (1 + off_axis))
    return star.shear(g=0.2 * off_axis, beta=np.arctan2(y, x) * galsim.radians)


# Each PSF, or the function that gives it at a place, and its FWHM as an observer would state it.
OPTICS = {
    "ground": (_ground, 3.3),
    "space": (_space, 2.1),
    "defocused": (_defocused, 11.0),
    "trailed": (_trailed, 4.6),
    "wide": (_wide, 3.0),
}
SPARSE = {"ground": 600, "space": 600, "defocused": 200, "trailed": 500, "wide": 600}
CROWDED = [("ground", 6000), ("space", 6000), ("ground", 20000)]


@dataclass
class Field:
    image: np.ndarray
    xy: np.ndarray
    flux: np.ndarray
    snr: np.ndarray  # of the ideal matched filter
    fwhm: float
    psf: np.ndarray  # at the centre, of unit flux

    def match(self, table):
        """The star of each row, or -1. A star has one row, and the nearest pairs go first."""
        rows = np.column_stack([table["x_centroid"], table["y_centroid"]])
        radius = max(0.6 * self.fwhm, 1.5)
        pairs = cKDTree(rows).sparse_distance_matrix(
            cKDTree(self.xy), radius, output_type="ndarray"
        )
        star, used = np.full(len(rows), -1), np.zeros(len(self.xy), bool)
        for row, other, _ in np.sort(pairs, order="v"):
            if star[row] < 0 and not used[other]:
                star[row], used[other] = other, True
        return star

    def score(self, table):
        star = self.match(table)
        rows, star = table[star >= 0], star[star >= 0]
        ratio, bright = np.asarray(rows["psf_flux"]) / self.flux[star], self.snr[star] > 30
        scale = np.median(ratio[bright])
        flux_pull = (ratio / scale - 1) * self.flux[star] / rows["psf_flux_err"]
        x_pull = (rows["x_centroid"] - self.xy[star, 0]) / rows["x_centroid_err"]
        return {
            "real": len(star),
            "false": len(table) - len(star),
            "found": np.sum(self.snr[star] > 10) / np.sum(self.snr > 10),
            "flux": scale,
            "scatter": _spread(ratio[bright]),
            "flux pull": _spread(flux_pull),
            "position pull": _spread(x_pull),
        }


def _spread(values):
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def _fine(psf, half, steps=8):
    """The pixel-integrated PSF at `steps` places to a pixel."""
    side = 2 * half * steps + 1
    smooth = galsim.Convolve(psf, galsim.Pixel(1.0))
    drawn = smooth.drawImage(nx=side, ny=side, scale=1 / steps, method="no_pixel")
    return drawn.array.astype(float) * steps**2


def _shifted(fine, dx, dy, steps=8):
    """The pixels of a star at an offset from the middle one, by cubic interpolation."""
    for shift in (dy, dx):
        below, t = divmod(steps * (1 - shift), 1)
        weights = np.array(
            [
                -t * (t - 1) * (t - 2) / 6,
                (t * t - 1) * (t - 2) / 2,
                -t * (t + 1) * (t - 2) / 2,
                t * (t * t - 1) / 6,
            ]
        )
        index = int(below) + steps * np.arange(len(fine) // steps - 1)
        fine = sum(w * fine[index + k - 1] for k, w in enumerate(weights)).T
    return fine


def star_field(name, count, seed, size=768):
    """Stars at random, whose number above an S/N falls as its -0.55th power from 2.5 to 10,000."""
    rng = np.random.default_rng(seed)
    make, fwhm = OPTICS[name]
    xy = rng.uniform(0, size - 1, (count, 2))
    snr = rng.uniform(1e4**-0.55, 2.5**-0.55, count) ** (-1 / 0.55)
    half, pixels = 63, np.rint(xy).astype(int)
    fine = _fine(make(0, 0) if name == "wide" else make(), half + 1)
    light, flux = np.zeros((size + 2 * half, size + 2 * half)), np.zeros(count)
    for n, ((x, y), (dx, dy)) in enumerate(zip(pixels, xy - pixels, strict=True)):
        if name == "wide":
            psf = make(*(2 * xy[n] / size - 1))
            star = psf.drawImage(nx=2 * half + 1, ny=2 * half + 1, scale=1, offset=(dx, dy)).array
        else:
            star = _shifted(fine, dx, dy)
        flux[n] = snr[n] * np.sqrt(SKY) / np.linalg.norm(star)
        light[y : y + 2 * half + 1, x : x + 2 * half + 1] += flux[n] * star
    image = rng.poisson(np.maximum(light[half:-half, half:-half], 0) + SKY).astype(float)
    return Field(image, xy, flux, snr, fwhm, _shifted(fine, 0, 0))
