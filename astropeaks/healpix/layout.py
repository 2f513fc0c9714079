"""Choose the flat pixels for a map, and put its source, filter and spectrum in their terms."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from astropeaks.engine import Model, margin
from astropeaks.filters.profiles import RadialProfile
from astropeaks.filters.spectra import Spectrum, as_spectrum
from astropeaks.healpix.geometry.gridding import FINEST_KNOTS, Gridder
from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.geometry.rings import pixel_size
from astropeaks.healpix.geometry.tiling import Tiling
from astropeaks.healpix.instrument.beams import Shape
from astropeaks.healpix.instrument.identify import Instrument

# Flat pixels across a source. The filter for the CMB reaches three times the beam's own
# frequency, which needs the first number; that of a smoothed map gains up to the second.
_LEAST_SAMPLING, _BEST_SAMPLING = 3.0, 4.0
# Until the sphere has four million pixels of this size, their number hardly affects the time.
_CHEAP_STEP = math.radians(6 / 60)
# A source narrower than this many HEALPix pixels would ring if the gridding were sharpened.
_LEAST_SHARPENED = 2.0
# Under a beam of this many pixels most sources fill a single one, wherever in it they lie. The
# mean pixel window is then too blunt a profile, and would raise their fluxes by up to 40%. A single
# pixel is the same at every phase, so that profile has no error from aliasing.
_ONE_PIXEL = 0.5
# A beam wider than this is a large part of a patch, whose projection then distorts it.
WIDEST_BEAM = math.radians(10.0)
# A wider filter reaches round more than half of the sphere.
_WIDEST_KERNEL = math.radians(50.0)
# A beam is known far better than an optical PSF. What is left is the aliasing of HEALPix pixels.
_PROFILE_ERROR = 0.004
# Coarser pixels alias a source at their Nyquist multipole. Entering this share of its transform
# there as an error, up to the limit, halves the scatter of fluxes for a few per cent of the S/N.
_ALIASED_SHARE, _LARGEST_ERROR = 0.3, 0.05
# A source whose transform is below this at that multipole is the same at any phase of the pixels.
_UNALIASED = 1e-3
# The profile ends where it stays below this share of its peak, or at this many FWHM.
_FAINTEST, _FARTHEST = 1e-4, 6.0
# A filter's response is a power of a source's width, which is measured over this typical stretch.
_STRETCH = 1.02


@dataclass(frozen=True, eq=False)
class Layout:
    """What all the patches of one search share.

    Attributes
    ----------
    gridder : Gridder
        The resampling to flat pixels.
    model : Model
        For the engine, in flat pixels.
    fwhm, beam_fwhm : float
        Of a source after resampling, and of the beam alone, in radians.
    magnification : float
        How much the projection widens the model's source, as it does the typical one.
    peak_gain : float
        A source's peak after resampling, over its peak in the beam.
    wider, wider_peak : RadialProfile, float
        A source magnified a little more than the model's, and its peak over the model's.
    recorded : Shape
        A source in the map, before resampling.
    """

    gridder: Gridder
    model: Model
    fwhm: float
    beam_fwhm: float
    magnification: float
    peak_gain: float
    wider: RadialProfile
    wider_peak: float
    recorded: Shape

    @property
    def step(self) -> float:
        """The side of a flat pixel, in radians."""
        return self.gridder.step

    @cached_property
    def margin(self) -> float:
        """How far a patch reaches beyond its cell, in radians."""
        return margin(self.model) * self.step

    @property
    def is_aliased(self) -> bool:
        """Whether the place of a source in a HEALPix pixel matters."""
        return _at_nyquist(self.recorded, self.gridder.nside) > _UNALIASED

    def seeking(self, sign: int) -> "Layout":
        """The layout of a search for peaks (1), for holes (-1) or for both (0)."""
        return replace(self, model=replace(self.model, sign=sign))

    def response(self, kernel: NDArray, secant: NDArray) -> NDArray:
        """A filter's amplitude over the true one, at secants of the angle from a patch's centre."""
        y, x = (np.arange(side) - side // 2 for side in kernel.shape)
        usual, wider = (
            np.sum(kernel * profile.sample(x, y[:, None]))
            for profile in (self.model.profile, self.wider)
        )
        power = math.log(self.wider_peak * wider / usual) / math.log(_STRETCH)
        # A source is stretched by the secant one way and by its square the other.
        return self.peak_gain / self.magnification**power * secant ** (1.5 * power)


def lay_out(
    nside: int,
    instrument: Instrument,
    kernel: Any,
    spectrum: Any,
    shared: tuple[float, Tiling] | None = None,
) -> tuple[Layout, Tiling]:
    """Plan the search of a map; ``kernel`` and ``spectrum`` are the user's.

    ``shared`` holds the step and the tiling, if the map is one of several on the same patches.
    """
    recorded = instrument.recorded
    if recorded.fwhm > WIDEST_BEAM:
        raise ValueError(
            f"a source is {math.degrees(recorded.fwhm):.3g} deg wide in this map of nside {nside}; "
            f"the limit for flat patches is {math.degrees(WIDEST_BEAM):g} deg, so give a smaller "
            "width (fwhm), a narrower window (beam) or size (profile), or a finer map"
        )
    tiling = Tiling(max(recorded.fwhm, pixel_size(nside)))
    aliased = _ALIASED_SHARE * _at_nyquist(recorded, nside)
    if instrument.beam.shape.fwhm < _ONE_PIXEL * pixel_size(nside):
        recorded, aliased = instrument.beam.sampled(nside), 0.0
    gridder = _gridder(nside, recorded, kernel)
    if shared:
        gridder, tiling = replace(gridder, step=shared[0]), shared[1]
    typical = recorded.widened(tiling.magnification)
    gridded = _gridded(typical, gridder)
    profile = _profile(gridded, gridder.step)
    model = Model(
        profile,
        _flat_kernel(kernel, gridder),
        None if spectrum is None else _flat_spectrum(spectrum, gridder),
        artefacts=False,
        relative_error=True,
        profile_error=min(max(_PROFILE_ERROR, aliased), _LARGEST_ERROR),
        diffuse=True,
        photometry=False,
    )
    wider = _gridded(typical.widened(_STRETCH), gridder)
    layout = Layout(
        gridder,
        model,
        gridded.fwhm,
        instrument.beam.shape.fwhm,
        tiling.magnification,
        instrument.beam.shape.solid_angle / gridded.solid_angle,
        RadialProfile(profile.radius, wider.at(profile.radius * gridder.step)),
        gridded.solid_angle / wider.solid_angle,
        instrument.recorded,
    )
    return layout, tiling


def warn_if_coarse(instrument: Instrument, nside: int, least: float = 1.0) -> None:
    """Say so if a map's beam is under ``least`` of its pixels wide."""
    beam, pixel = (60 * math.degrees(a) for a in (instrument.beam.shape.fwhm, pixel_size(nside)))
    if beam < least * pixel:
        warnings.warn(
            f"The beam ({beam:.3g}') is {'narrower' if beam < pixel else 'little wider'} than a "
            f"pixel ({pixel:.3g}'), so positions and fluxes are rough, and the false detections "
            "may differ from those predicted.",
            AstropyUserWarning,
            stacklevel=5,
        )


def _at_nyquist(shape: Shape, nside: int) -> float:
    nyquist = np.pi / pixel_size(nside)
    return abs(float(np.interp(nyquist, shape.wavenumbers, shape.transform, right=0.0)))


def _gridder(nside: int, recorded: Shape, kernel: Any) -> Gridder:
    native = pixel_size(nside)
    sharpen = recorded.fwhm >= _LEAST_SHARPENED * native
    if kernel is not None and not hasattr(kernel, "fourier"):
        return Gridder(nside, native, sharpen)  # a plain array cannot be redrawn
    fwhm = _gridded(recorded, Gridder(nside, FINEST_KNOTS * native, sharpen)).fwhm
    step = min(max(_CHEAP_STEP, fwhm / _BEST_SAMPLING), fwhm / _LEAST_SAMPLING)
    return Gridder(nside, step, sharpen)


def _gridded(recorded: Shape, gridder: Gridder) -> Shape:
    return recorded.times(gridder.transfer(recorded.wavenumbers))


def _profile(shape: Shape, step: float) -> RadialProfile:
    radius = np.linspace(0, _FARTHEST * shape.fwhm, 769)
    values = shape.at(radius)
    end = np.flatnonzero(abs(values) > _FAINTEST * values[0])[-1] + 1
    return RadialProfile(radius[:end] / step, values[:end])


def _flat_kernel(kernel: Any, gridder: Gridder) -> Any:
    if not hasattr(kernel, "fourier"):
        return kernel
    is_angle = isinstance(kernel.fwhm, u.Quantity)
    fwhm = kernel.fwhm.to_value(u.rad) if is_angle else kernel.fwhm * pixel_size(gridder.nside)
    if (width := fwhm * kernel.alpha) > _WIDEST_KERNEL:
        raise ValueError(
            f"kernel must be at most {math.degrees(_WIDEST_KERNEL):g} deg wide for flat patches, "
            f"not {math.degrees(width):.3g} deg"
        )
    return kernel.rescaled(fwhm / gridder.step)


def _flat_spectrum(spectrum: Any, gridder: Gridder) -> Spectrum:
    power = on_multipoles(spectrum)
    return as_spectrum(lambda q: power(q / gridder.step) * gridder.transfer(q / gridder.step) ** 2)


def on_multipoles(spectrum: Any) -> Any:
    """The user's spectrum as a function of the multipole."""
    if isinstance(spectrum, Real):
        return lambda ell: ell ** -float(spectrum)
    if callable(spectrum):
        return lambda ell: np.asarray(spectrum(np.maximum(ell, 2.0)), float)
    expected = (
        "spectrum must be a power-law index, a function C(l), an array C_l or columns (l, C_l)"
    )
    try:
        table = np.array(spectrum, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{expected}, not {type(spectrum).__name__}") from None
    if table.ndim == 1:
        table = np.stack([np.arange(table.size), table])
    if table.ndim != 2 or 2 not in table.shape or table.size < 6:
        raise ValueError(f"{expected}, not an array of shape {np.shape(spectrum)}")
    ell, power = table if len(table) == 2 else table.T
    # The monopole and the dipole are commonly left at zero.
    kept = (ell >= 2) | (power != 0)
    if not (np.isfinite(table).all() and kept.any() and power[kept].min() > 0):
        raise ValueError("spectrum must be finite and positive from l = 2 on")
    if not (np.diff(ell) > 0).all():
        raise ValueError("the multipoles of spectrum must be increasing")
    return _band_average(Spectrum(ell[kept], power[kept]))


def _band_average(spectrum: Spectrum) -> Any:
    """Average over 5% in multipole: the scatter of a measured C_l would make the filter ring."""

    def power(ell: Floats) -> Floats:
        return spectrum(np.multiply.outer(ell, np.linspace(0.975, 1.025, 33))).mean(axis=-1)

    return power
