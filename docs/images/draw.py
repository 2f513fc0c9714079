"""Draw the pictures of the README and the manual: ``python docs/images/draw.py``.

Those of real frames are drawn only if ASTROPEAKS_DATA names the folder of observations.
"""

import os
from io import BytesIO
from pathlib import Path

import astropy.units as u
import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from photutils.detection import DAOStarFinder
from PIL import Image
from scipy.spatial import KDTree

import astropeaks
from astropeaks import HealpixFinder, NeymanPearsonFinder
from astropeaks.io import read_image
from astropeaks.simulation import add_sources, gaussian_field, measure_completeness, simulate_sky
from astropeaks.visualization import plot_completeness, plot_detections, plot_overview, plot_sky

FWHM = 3.0
FINDERS = {
    "NeymanPearsonFinder": (NeymanPearsonFinder(5.0, FWHM), "#56B4E9"),
    "DAOStarFinder": (DAOStarFinder(5.0, FWHM), "#F58A3C"),
}
TUNED = DAOStarFinder(5.0, FWHM, sigma_radius=4, sharpness_range=None, roundness_range=None)


def star_field(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return stars with power-law counts on unit white noise, and their positions."""
    rng = np.random.default_rng(1)
    stars = rng.uniform(4, size - 5, (count, 2))
    amplitudes = 2.0 * rng.uniform(size=count) ** -0.9
    return add_sources(gaussian_field((size, size), rng=rng), *stars.T, amplitudes, FWHM), stars


def show_found(ax: Axes, name: str, image: np.ndarray, stars: np.ndarray) -> None:
    """Circle what one finder finds, and count it against the truth."""
    finder, colour = FINDERS[name]
    table = finder(image)
    found = np.column_stack([table["x_centroid"], table["y_centroid"]])
    distance, star = KDTree(stars).query(found)
    real = np.unique(star[distance < FWHM]).size
    ax.imshow(np.arcsinh(image / 3), "gray", vmin=-0.3, vmax=2.2, origin="lower")
    ax.scatter(*found.T, s=130, facecolors="none", edgecolors=colour, linewidths=1.2)
    ax.set(xticks=[], yticks=[], xlabel=f"{real} of {len(stars)} stars, {len(found) - real} false")
    ax.set_title(f"{name}(5.0, {FWHM})", family="monospace", fontsize=11)


def comparison() -> Figure:
    """Both finders on one simulated image, and their completeness on its noise."""
    figure = Figure(figsize=(11.5, 4.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    field = star_field(180, 70)
    show_found(left, "DAOStarFinder", *field)
    show_found(middle, "NeymanPearsonFinder", *field)
    noise = gaussian_field((1024, 1024), rng=2)
    finders = {name: finder for name, (finder, _) in FINDERS.items()}
    for name, finder in (finders | {"DAOStarFinder, tuned": TUNED}).items():
        result = measure_completeness(
            finder, noise, np.geomspace(8, 400, 26), rng=3, n_per_flux=400
        )
        plot_completeness(result, label=name, ax=right)
    right.set(xlabel="flux / rms of a pixel", ylim=(-0.02, 1.5), yticks=np.linspace(0, 1, 6))
    right.set_title("The same 5σ threshold", fontsize=11)
    right.legend(loc="upper left", fontsize="small", frameon=False)
    right.set_box_aspect(1)
    return figure


def kernels() -> Figure:
    """The filters, in the image plane and in the Fourier plane."""
    fwhm = 40.0
    shown = {
        "matched": (astropeaks.MatchedFilter2DKernel(fwhm), "-"),
        "matched, γ = 3": (astropeaks.MatchedFilter2DKernel(fwhm, gamma=3), "--"),
        "scale-adaptive, γ = 1": (astropeaks.ScaleAdaptive2DKernel(fwhm, gamma=1), ":"),
        "Mexican hat": (astropeaks.MexicanHat2DKernel(fwhm), "-."),
        "Mexican hat, order 2": (astropeaks.MexicanHat2DKernel(fwhm, order=2), (0, (1, 3))),
        "biparametric,\nα = 0.4, c = −0.54": (
            astropeaks.BiparametricScaleAdaptive2DKernel(fwhm, c=-0.54, alpha=0.4),
            (0, (6, 1, 1, 1, 1, 1)),
        ),
    }
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(1, 1.7))
    space, fourier = bottom.subplots(1, 2)
    q, reach = np.linspace(0, 16, 300), int(1.75 * fwhm)
    for ax, (name, (kernel, dashes)) in zip(top.subplots(1, 6), shown.items(), strict=True):
        array = np.pad(kernel.array, reach) / np.abs(kernel.array).max()
        middle = slice(len(array) // 2 - reach, len(array) // 2 + reach + 1)
        ax.imshow(array[middle, middle], "RdBu_r", vmin=-1, vmax=1)
        ax.set(xticks=[], yticks=[])
        ax.set_title(name, fontsize="medium")
        radius = np.arange(reach + 1) / fwhm
        space.plot(radius, array[middle, middle][reach, reach:], ls=dashes, lw=2)
        transfer = kernel.fourier(q / fwhm)
        fourier.plot(q, transfer / np.abs(transfer).max(), ls=dashes, lw=2, label=name)
    space.set(xlabel="radius (FWHM)", ylabel="kernel, relative to its peak")
    fourier.set(xlabel="wavenumber (radians per FWHM)", ylabel="filter, relative to its peak")
    bottom.legend(loc="outside right center", frameon=False)
    return figure


def inspection() -> Figure:
    """The overview of a search of stars on a red background."""
    image = star_field(400, 120)[0] + gaussian_field((400, 400), lambda q: (q / 0.4) ** -3, rng=4)
    image[:60, 320:] = np.nan
    return plot_overview(NeymanPearsonFinder(fwhm=FWHM, n_spurious=1).inspect(image * u.mJy))


def sky() -> Figure:
    """A simulated 30 GHz sky with uneven noise."""
    simulated = simulate_sky(30, nside=256, uneven_noise=True, rng=1)
    finder = HealpixFinder(simulated.fwhm, frequency=simulated.frequency)
    found = finder.inspect(simulated.map, variance=simulated.variance, galactic_cut=10 * u.deg)
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    plot_sky(found, ax=figure.add_subplot(projection="mollweide"))
    return figure


def cluster(folder: Path) -> Figure:
    """The crowded ring of M2, and what the fit leaves of it."""
    image = read_image(folder / "exposures/m2/frame-g-002583-2-0136.fits.bz2").data
    found, shown = NeymanPearsonFinder(fwhm=2.8).inspect(image), np.s_[820:970, 520:670]
    table, figure = found.catalog(), Figure(figsize=(11.5, 4.1), layout="constrained")
    noise, level = table.meta["pixel_noise"], np.percentile(image[shown], 10)
    panels = {"M2 in g (SDSS)": image - level, "Its rows at S/N 5": image - level}
    panels["What the fit leaves"] = found.subtracted
    for ax, (title, pixels) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        ax.imshow(np.arcsinh(pixels / noise / 8), "gray", vmin=-0.6, vmax=3.5, origin="lower")
        ax.set(xlim=(520, 670), ylim=(820, 970), xticks=[], yticks=[], title=title)
    circles = {"s": 45, "facecolors": "none", "edgecolors": "#56B4E9", "linewidths": 0.7}
    figure.axes[1].scatter(table["x_centroid"], table["y_centroid"], **circles)
    return figure


def raw_frame(folder: Path) -> Figure:
    """A single exposure with its rivals marked."""
    image = read_image(folder / "exposures/wfpc2/ubai2505m_c0m_aligned.fits").data[60:, 50:]
    figure = Figure(figsize=(7.5, 6.8), layout="constrained")
    found = NeymanPearsonFinder(fwhm=1.8).calibrated(image).inspect(image[480:700, 480:700])
    plot_detections(found, ax=figure.add_subplot())
    figure.supxlabel("NGC 1261, one WFPC2 exposure (NASA/ESA HST, STScI)", fontsize="medium")
    return figure


def save(figure: Figure, name: str, dpi: int = 100) -> None:
    """Write a figure with a palette, which takes a third of the bytes."""
    stream = BytesIO()
    figure.savefig(stream, format="png", dpi=dpi, bbox_inches="tight")
    picture = Image.open(stream).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(Path(__file__).with_name(name), optimize=True)


if __name__ == "__main__":
    with style.context("tableau-colorblind10"):
        save(comparison(), "overview.png", dpi=130)
        save(kernels(), "kernels.png")
        save(inspection(), "inspection.png")
        save(sky(), "sky.png")
        if folder := os.environ.get("ASTROPEAKS_DATA"):
            save(cluster(Path(folder)), "cluster.png")
            save(raw_frame(Path(folder)), "rivals.png", dpi=90)
