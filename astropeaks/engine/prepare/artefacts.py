"""Pixels that hold no sky: filled regions, hot pixels, cosmic rays, bad rows and columns."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.filters.profiles import Profile
from astropeaks.numerics.jit import compiled, subroutine

# Noise does not repeat one value over a square this wide, even when coarsely digitised.
_FLAT_WIDTH = 5

# A spike is rejected if its shoulders are under this share of a point source's...
_SPIKE_SHOULDER = 0.4
# ...and fall short of them by this many sigma, so that no faint star is mistaken for one.
_SPIKE_SIGMA = 4.0
# A profile with lower shoulders than this is itself a spike.
_LEAST_SHOULDER = 0.25
# A spike stands out by at least this many times the light beside it.
_STRUCTURE = 1.5

# Share by which a line's pixels must stand out one way: that of an offset of 0.6 sigma.
_BAD_LINE_SHARE = 0.35


def flat_regions(image: NDArray, bad: NDArray) -> NDArray | None:
    """Return where the image is exactly constant, or None if it is so nowhere."""
    if not _has_flat_run(image, bad):
        return None
    flat = ndimage.maximum_filter(image, _FLAT_WIDTH) == ndimage.minimum_filter(image, _FLAT_WIDTH)
    return ndimage.maximum_filter(flat & ~bad, _FLAT_WIDTH) & ~bad


@compiled
def _has_flat_run(image: NDArray, bad: NDArray) -> bool:
    """Look for a constant 3×3 square on a lattice that any constant 5×5 square must cover."""
    for y in range(1, image.shape[0] - 1, 3):
        for x in range(1, image.shape[1] - 1, 3):
            if image[y, x] != image[y, x + 1] or bad[y, x]:
                continue
            same = 0
            for j in range(y - 1, y + 2):
                for i in range(x - 1, x + 2):
                    same += image[j, i] == image[y, x] and not bad[j, i]
            if same == 9:
                return True
    return False


@compiled
def count_extrema(image: NDArray, bad: NDArray, skip: NDArray, enough: int) -> tuple[int, int, int]:
    """Count strict local minima, maxima and the pixels judged, stopping after `enough` minima.

    A pixel is judged if two opposite neighbours are good, so that no slope passes for either.
    Those in `skip` are neither.
    """
    minima = maxima = judged = 0
    for y in range(1, image.shape[0] - 1):
        for x in range(1, image.shape[1] - 1):
            if skip[y, x]:
                judged += not bad[y, x]
                continue
            pairs = higher = lower = 0
            for j, i in ((0, 1), (1, -1), (1, 0), (1, 1)):
                if not (bad[y + j, x + i] or bad[y - j, x - i]):
                    one, other = image[y + j, x + i], image[y - j, x - i]
                    pairs += 1
                    higher += min(one, other) > image[y, x]
                    lower += max(one, other) < image[y, x]
            judged += pairs > 0
            minima += higher == pairs > 0
            maxima += lower == pairs > 0
        if minima >= enough:
            break
    return minima, maxima, judged


def spikes(image: NDArray, bad: NDArray, noise: NDArray, profile: Profile) -> NDArray:
    """Return the flat indices of pixels, high or low, that are sharper than any source.

    `image` has no sky in it, and `noise` is the rms of a pixel.
    """
    shoulders = np.zeros((2, 2))
    for width in (1, 2):
        steps = np.arange(3) + (width - 1) / 2
        for axis, offsets in enumerate([(steps, 0 * steps), (0 * steps, steps)]):
            top, shoulder, foot = profile.sample(*offsets)
            shoulders[axis, width - 1] = (shoulder - foot) / max(top - foot, 1e-9)
    outliers = _abrupt(image, noise)
    return outliers[_are_spikes(image, bad, noise, outliers, shoulders)]


@compiled
def _abrupt(image: NDArray, noise: NDArray) -> NDArray:
    """Return the pixels that stand far above the noise, and far above what flanks them."""
    found, count = np.empty(image.size, np.int64), 0
    marks = np.zeros(image.shape[1], np.bool_)
    for y in range(2, image.shape[0] - 2):
        a, b, here, c, d = image[y], image[y, 1:], image[y, 2:], image[y, 3:], image[y, 4:]
        e, f, g, h = image[y - 2, 2:], image[y - 1, 2:], image[y + 1, 2:], image[y + 2, 2:]
        rms, some = noise[y, 2:], False
        for x in range(len(d)):
            beside = min(_flank(a[x], b[x], c[x], d[x]), _flank(e[x], f[x], g[x], h[x]))
            least = max(np.float32(_SPIKE_SIGMA) * rms[x], np.float32(_STRUCTURE + 1) * beside)
            marks[x] = abs(here[x]) > least
            some |= marks[x]
        for x in range(len(d) if some else 0):
            if marks[x]:
                found[count] = y * image.shape[1] + x + 2
                count += 1
    return found[:count].copy()


@subroutine
def _flank(far_left: float, left: float, right: float, far_right: float) -> float:
    """Return the higher side of a spike one or two pixels wide, at its lowest."""
    one, two = max(abs(left), abs(right)), max(abs(far_left), abs(right))
    return min(one, two, max(abs(left), abs(far_right)))


@compiled
def _are_spikes(
    image: NDArray, bad: NDArray, noise: NDArray, pixels: NDArray, shoulders: NDArray
) -> NDArray:
    values, skip, rms = image.ravel(), bad.ravel(), noise.ravel()
    found = np.zeros(len(pixels), np.bool_)
    for n in range(len(pixels)):
        pixel = pixels[n]
        sign = 1.0 if values[pixel] > 0 else -1.0
        for axis in range(2):
            step = 1 if axis == 0 else image.shape[1]
            for partner in (pixel, pixel - step, pixel + step):
                expected = shoulders[axis, int(partner != pixel)]
                low, high = min(pixel, partner), max(pixel, partner)
                if expected < _LEAST_SHOULDER or skip[low - step] or skip[high + step]:
                    continue
                if skip[partner] or skip[low - 2 * step] or skip[high + 2 * step]:
                    continue
                left, right = sign * values[low - step], sign * values[high + step]
                least = min(sign * values[low], sign * values[high])
                foot = sign * (values[low - 2 * step] + values[high + 2 * step]) / 2
                top = sign * (values[low] + values[high]) / 2 - foot
                shoulder = (left + right) / 2 - foot
                # On a bright star, the structure of the PSF outweighs the noise.
                structure = _STRUCTURE * max(abs(left), abs(right), abs(foot))
                found[n] |= (
                    least - max(left, right) > max(_SPIKE_SIGMA * rms[pixel], structure)
                    and shoulder < _SPIKE_SHOULDER * expected * top
                    and expected * top - shoulder > _SPIKE_SIGMA * rms[pixel]
                )
    return found


def bad_lines(image: NDArray, bad: NDArray) -> list[NDArray]:
    """Return the rows and the columns that lie above or below their neighbours all along."""
    lines = []
    for votes, count in _line_votes(image, bad):
        share = np.abs(votes) / np.maximum(count, 1)
        suspect = (share > _BAD_LINE_SHARE) & (np.abs(votes) > 5 * np.sqrt(count))
        if suspect.any():
            # Correlated noise scatters more than the count allows for.
            suspect &= share > 9 * np.median(share[count > 0])
            # A bad line makes those it is compared with look half as bad.
            suspect &= share > 0.8 * ndimage.maximum_filter1d(share, 5)
        lines.append(np.flatnonzero(suspect))
    return lines


@compiled
def _line_votes(image: NDArray, bad: NDArray) -> tuple[NDArray, NDArray]:
    """For rows, then columns: pixels above less pixels below both of those two lines away."""
    rows = np.zeros((2, image.shape[0]), np.int32)
    columns = np.zeros((2, image.shape[1]), np.int32)
    size = image.shape[1] - 4
    column_votes, column_count = columns[0, 2:], columns[1, 2:]
    for y in range(2, image.shape[0] - 2):
        here, skip = image[y, 2:], bad[y, 2:]
        above, below, left, right = image[y + 2, 2:], image[y - 2, 2:], image[y], image[y, 4:]
        votes = count = np.int32(0)
        for x in range(size):
            good = np.int32(not skip[x])
            high, low = here[x] > max(above[x], below[x]), here[x] < min(above[x], below[x])
            votes += good * (np.int32(high) - np.int32(low))
            count += good
        rows[0, y], rows[1, y] = votes, count
        for x in range(size):
            good = np.int32(not skip[x])
            high, low = here[x] > max(left[x], right[x]), here[x] < min(left[x], right[x])
            column_votes[x] += good * (np.int32(high) - np.int32(low))
            column_count[x] += good
    return rows, columns
