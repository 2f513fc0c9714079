"""The one fit of a frame, which is improved round by round."""

from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.lines import level_lines
from astropeaks.engine.background.measured import Background
from astropeaks.engine.background.spectrum import has_diffuse_light
from astropeaks.engine.filtering.fill import fill, refill
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.filtering.template import Template, places_of, shape_for
from astropeaks.engine.fitting.normal import Pixels
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame, blank
from astropeaks.engine.rivals.contest import CLAIMANTS, Verdict, judge
from astropeaks.engine.rivals.names import STRUCTURE
from astropeaks.engine.rivals.surroundings import Neighbours, Surroundings, surroundings_of
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.neighbours import pairs_within

# Before any is found, cosmic rays are taken to be rarer than stars by this cost.
_FIRST_ODDS = 6.0

# The PSF's error enters the weights up to this share, as if it were photons. The fit of a bright
# star then keeps its flux, whether or not its true photons could be measured.
_WEIGHTED_ERROR = 0.03


class Fit:
    """The sources of a frame, and the padded images that they leave.

    Attributes
    ----------
    frame : Frame
        Its bad pixels include the saturated ones.
    sources, saturated, hits : ndarray, shape (n, 3)
        The amplitude, x and y of the fitted points, of the saturated stars, which are subtracted
        but not fitted, and of the peaks that were cosmic rays.
    hit_evidence : ndarray
        The χ² by which each of `hits` beat a star.
    refused : ndarray, shape (n, 3)
        The S/N, x and y of the peaks that this model has tried and not taken.
    n_tested : int
        How many of the first sources it has tested for cosmic rays since they were fitted.
    odds : float
        The cost, as -2 ln of a probability, by which cosmic rays are rarer than stars.
    bad : ndarray
        The frame's bad pixels, and those of the cosmic rays.
    light : ndarray
        The model of all the sources.
    residual : ndarray
        The image without that and the sky. In the gaps it holds the likeliest background.
    plain : ndarray
        The residual, filtered.
    """

    def __init__(self, frame: Frame, model: Model, filter_: Filter) -> None:
        self.tops = frame.tops
        if self.tops is not None:
            frame = replace(frame, bad=frame.bad | self.tops.mask)
        self.frame, self.bad, self.residual = frame, frame.bad, frame.data.copy()
        if model.artefacts and model.rivals and frame.noisy:
            level_lines(self.residual, frame.bad, frame.pixel_noise, frame.inner)
        self.light = self.plain = np.zeros(frame.data.shape, np.float32)
        self._detected: NDArray | None = None
        self.sources = self.hits = np.zeros((0, 3))
        self._drawn: NDArray = self.sources  # those that `light` holds
        self.rounds, self.odds, self.hit_evidence = 0, _FIRST_ODDS, np.zeros(0)
        # The pixels of the cosmic rays, and what they held.
        self._struck, self._charges = np.zeros(0, np.intp), np.zeros(0, np.float32)
        self.background = Background(frame, model, filter_)
        self._adopt(model, filter_)

    def _adopt(self, model: Model, filter_: Filter) -> None:
        self.model, self.filter, self._is_filled = model, filter_, False
        self.n_tested, self.refused = 0, np.zeros((0, 3))
        shape = shape_for(model.profile, model.variation, filter_, model.profile_error)
        self.template, self.saturated = Template(shape, self.frame.origin), np.zeros((0, 3))
        if (tops := self.tops) is not None:
            self.saturated = np.column_stack([tops.amplitudes(model.profile), tops.x, tops.y])

    def continued(self, frame: Frame, model: Model, filter_: Filter) -> "Fit":
        """Return the fit as it goes on with a better model, and in `frame`'s core.

        The cosmic rays are forgotten, since they were judged by the earlier PSF.
        """
        fit, fit.background = copy(self), copy(self.background)
        fit.frame = fit.background.frame = replace(self.frame, core=frame.core)
        fit.residual, fit.bad, fit.hits = self.residual.copy(), self.frame.bad, np.zeros((0, 3))
        fit.residual.flat[self._struck] = self._charges - self.light.flat[self._struck]
        fit._struck, fit._charges, fit.hit_evidence = (
            self._struck[:0],
            self._charges[:0],
            np.zeros(0),
        )
        if model.profile is not self.model.profile:
            offsets = np.arange(-self.template.shape.half, self.template.shape.half + 1.0)
            old, new = (m.profile.on_grid(offsets, offsets).ravel() for m in (self.model, model))
            fit.sources = self.sources * [old @ new / (new @ new), 1, 1]
            fit._drawn = np.full_like(self._drawn, np.nan)
        fit.background.use(model, filter_)
        fit._adopt(model, filter_)
        return fit

    @property
    def all_sources(self) -> NDArray:
        """The fitted points, and then the saturated stars."""
        return np.concatenate([self.sources, self.saturated])

    @property
    def photons(self) -> float:
        """The variance of an amplitude, for a unit of light under it."""
        return float(self.model.photon_variance / self.frame.scale * self.filter.gain**2)

    @property
    def bounds(self) -> NDArray:
        """The least x and y of a source, and the greatest. It may lie just beyond an edge."""
        rows, columns = self.frame.inner
        return np.array(
            [[columns.start - 1.4, rows.start - 1.4], [columns.stop + 0.4, rows.stop + 0.4]]
        )

    def pixels(self, white: NDArray) -> Pixels:
        """Return what the solver reads, with a whitened residual."""
        error = min(self.model.psf_error, _WEIGHTED_ERROR) * self.filter.gain * self.model.artefacts
        return Pixels(white, self.background.noise, self.light, self.bad, self.photons, error**2)

    def subtract(self) -> None:
        """Draw the sources as they are now fitted, and take them from the residual."""
        sources = self.all_sources
        if np.array_equal(sources, self._drawn):
            return
        light = np.zeros(self.residual.shape, np.float32)
        self.template.draw(light, sources, nearest(self.background.noise, places_of(sources)))
        if len(self._drawn):
            self.residual += self.light
        self.residual -= light
        self.light, self._drawn = light, sources

    def whitened(self, sources: NDArray) -> NDArray:
        """Return the residual with a white background, at least where some sources are fitted."""
        return self.template.whitened(self.residual, sources)

    def blank_gaps(self) -> None:
        """Empty the residual's gaps, in which the sources have left their negatives."""
        blank(self.residual, self.bad)

    def fill_gaps(self, exact: bool) -> None:
        """Fill the residual's gaps. Unless `exact`, edges are merely reflected."""
        frame = replace(self.frame, bad=self.bad)
        if self._is_filled and not self.filter.spectrum.is_white:
            # From where the fit left them: a step at their rim would be fitted, and then grow.
            refill(self.residual, frame, self.filter, self.model)
        else:
            fill(self.residual, frame, self.filter, self.model, exact)
        self._is_filled = exact

    def refilter(self, exact: bool) -> None:
        """Fill the residual's gaps, and filter it."""
        self.fill_gaps(exact)
        self.plain, self._detected = self.filter.apply(self.residual), None

    @property
    def filtered(self) -> NDArray:
        """The residual as the detector sees it: `plain`, with the local weights."""
        if self._detected is None:
            self._detected = self.background.detect(self.plain)
        return self._detected

    def measure_noise(self) -> None:
        """Measure the noise of the filtered residual."""
        sources, sizes = self.all_sources, self.neighbours().size
        self.background.measure_noise(self.plain, self.residual, self.light, sources, sizes)
        self._detected = None

    def mask_hits(self, hits: NDArray, evidence: NDArray, pixels: NDArray) -> None:
        """Record some cosmic rays, and mask their pixels, which are given by flat indices."""
        pixels = np.unique(pixels[~self.bad.flat[pixels]])
        self.hits, self._struck = np.concatenate([self.hits, hits]), np.r_[self._struck, pixels]
        self.hit_evidence = np.r_[self.hit_evidence, evidence]
        self._charges = np.r_[self._charges, self.residual.flat[pixels] + self.light.flat[pixels]]
        self.bad = self.bad.copy() if self.bad is self.frame.bad else self.bad
        self.bad.flat[pixels], self.residual.flat[pixels] = True, 0.0

    def release_saturated(self, places: NDArray, reach: float) -> NDArray:
        """Stop subtracting the saturated stars under places x + iy, and say which those are."""
        on_top = np.zeros(len(places), bool)
        if self.tops is not None:
            radii = np.maximum(self.tops.radius, reach)
            star, place, _ = pairs_within(places_of(self.saturated) + 1e-9, radii, places)
            self.saturated, on_top[place] = self.saturated.copy(), True
            self.saturated[star, 0] *= 1e-9
        return on_top

    def neighbours(self) -> Neighbours:
        """Return the fitted points, and then the saturated stars."""
        profile = self.model.profile
        points = Neighbours.points(self.sources, profile.widths[0], self.model.psf_error)
        if self.tops is None:
            return points
        (size, error), each = self.tops.errors(profile), np.ones(len(self.saturated))
        place, strength = places_of(self.saturated), 2 * self.tops.ceiling
        stars = Neighbours(place, self.saturated[:, 0], size, error, strength, each > 0)
        return points.joined(stars)

    def judge(self, around: Surroundings) -> Verdict:
        """Weigh the claims of the rivals that this background can have."""
        claimants = dict(CLAIMANTS)
        # Diffuse light has deep troughs of its own, and its roughness allows for them.
        if has_diffuse_light(self.model, self.filter.spectrum):
            del claimants[STRUCTURE]
        return judge(around, claimants)

    def surroundings(self, peaks: NDArray, neighbours: Neighbours) -> Surroundings:
        """Return what the rivals are told of some peaks."""
        background, fwhm = self.background, self.model.profile.widths[0]

        def rms_at(places: NDArray) -> NDArray:
            rms = np.maximum(
                nearest(background.noise, places), nearest(background.confused, places)
            )
            return rms.astype(float) * self.filter.height_noise

        rows, columns = np.divmod(self._struck, self.bad.shape[1])
        # What a star puts in such a pixel is no part of the cosmic ray.
        spill = np.abs(self._charges - self.light.flat[self._struck]) * self.filter.kernel.max()
        neighbours = neighbours.joined(Neighbours.pixels(columns + 1j * rows, spill))
        return surroundings_of(peaks, neighbours, self.filtered, rms_at, fwhm, self.plain, self.bad)
