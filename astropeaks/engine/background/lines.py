"""Rows and columns that lie above or below their neighbours, wholly or in part.

Their offsets are subtracted, so that the stars on them are kept. What is too short or too uneven
for that is left to the rivals.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.numerics.jit import compiled
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.regions import widen
from astropeaks.numerics.shrinkage import believed

# A line is measured in stretches of about this many pixels.
_STRETCH = 128

# In standard errors, for a whole line and for a stretch: chance gives one in 10⁵ and one in 10⁷.
_WHOLE, _PART = 4.5, 5.3

# So many lines of this length can show that all have offsets, at so many standard errors.
_LEAST_LINES, _LEAST_LENGTH, _BANDED = 50, 32, 3.0
_EIGHTH_DIFFERENCE = np.poly(np.ones(8))

# A line is compared with those this far to either side, so that two together stand out too.
_GAP = 2

# Differences are capped at this many of their sigma, so that stars have little say.
_CAP = 2.0

# A mean of nine pixels that is this many sigma above its line belongs to a star.
_STAR = 3.5


def level_lines(data: NDArray, bad: NDArray, noise: NDArray, inner: tuple[slice, slice]) -> None:
    """Subtract in place the offsets of the faulty rows and columns of an image without sky."""
    (height, width), edges = data.shape, np.array([(s.start, s.stop) for s in inner])
    rows = np.zeros((2, height, width // _STRETCH + 1), np.float32)
    columns = np.zeros((2, height // _STRETCH + 1, width), np.float32)
    halves = np.zeros((2, height), np.float32), np.zeros((2, width), np.float32)
    _contrasts(data, bad, noise, edges, rows, columns, *halves)
    for axis, (sums, counts) in enumerate([rows, columns.transpose(0, 2, 1)]):
        lines, skip, rms = (a if axis == 0 else a.T for a in (data, bad, noise))
        box = inner[::-1] if axis else inner
        # Stars that line up, as on a simulated grid, pass the first test but not the second.
        if box[1].stop - box[1].start >= _LEAST_LENGTH and _banding(*halves[axis][:, box[0]]) > 0:
            levels = np.clip(lines[box] / rms[box], -2 * _CAP, 2 * _CAP)
            parts = np.array_split(np.ma.array(levels, mask=(stars := _stars_on(levels))), 2, 1)
            if (share := _banding(*(part.mean(axis=1).filled(0) for part in parts))) > 0:
                _level_all(lines[box], skip[box], stars, share)
                continue
        whole, stretches = (
            _scores(s, n) for s, n in ((sums.sum(1), counts.sum(1)), (sums, counts))
        )
        faulty = np.flatnonzero((np.abs(whole) > _WHOLE) | (np.abs(stretches) > _PART).any(axis=1))
        for line in faulty[np.argsort(-np.abs(whole[faulty]), kind="stable")]:
            if inner[axis].start + 4 <= line < inner[axis].stop - 4:
                _level(lines, skip, rms, int(line))


def _banding(first: NDArray, second: NDArray) -> float:
    """Return the share of the lines' levels that is offsets, from those of their two halves."""
    if len(first) < _LEAST_LINES:
        return 0.0
    # Offsets change from each line to the next, which the sky and well-sampled stars do not.
    one, other = (np.convolve(levels, _EIGHTH_DIFFERENCE, "valid") for levels in (first, second))
    # Signs, so that a few faulty lines do not stand for all. A fourth of them are independent.
    agreement = np.sin(np.pi / 2 * np.mean(np.sign(one * other)))
    agreement *= believed(agreement, _BANDED * np.pi / np.sqrt(len(one)))
    return float(2 * agreement / (1 + agreement))


def _stars_on(lines: NDArray) -> NDArray:
    """Return the pixels about the places that stand above their own lines."""
    excess = ndimage.uniform_filter(lines - np.median(lines, axis=1, keepdims=True), 3)
    return widen(excess > _STAR * 1.4826 * quantile(np.abs(excess)), 2)


def _level_all(lines: NDArray, bad: NDArray, stars: NDArray, share: float) -> None:
    """Subtract a share of each line's median, and all of one that stands out from the rest."""
    skip = bad | stars
    ranked, count = np.sort(np.where(skip, np.inf, lines)), np.count_nonzero(~skip, axis=1)
    medians = ranked[np.arange(len(lines)), np.minimum(count // 2, lines.shape[1] - 1)]
    medians = np.where(count >= 16, medians, 0)
    typical = 1.4826 * quantile(np.abs(medians)) + 1e-30
    shares = np.maximum(share, believed(np.abs(medians), _WHOLE * typical))
    lines -= (shares * medians)[:, None] * ~bad


def _scores(sums: NDArray, counts: NDArray) -> NDArray:
    """Return sums in units of their scatter, which correlated noise and banding raise."""
    scores = sums / np.sqrt(np.maximum(counts, 1))
    used = counts >= 16
    return (
        used * scores / max(1.4826 * quantile(np.abs(scores[used])), 0.5)
        if used.any()
        else 0 * scores
    )


def _level(lines: NDArray, bad: NDArray, noise: NDArray, line: int) -> None:
    """Find the stretch over which one line has an offset, and subtract that."""
    good = np.flatnonzero(~bad[line])
    beside = np.median(lines[[line - 4, line - 3, line - 2, line + 2, line + 3, line + 4]], axis=0)
    excess, rms = (lines[line] - beside)[good], noise[line, good]
    for sign in (1, -1):
        start, stop = _likeliest_run(np.clip(sign * excess / rms, -_CAP, _CAP))
        if stop - start < _STRETCH // 2:
            continue
        run, level = excess[start:stop], quantile(excess[start:stop])
        # A spike or a bleed fades along its length, and its star must be left whole.
        is_even = quantile(np.abs(run - level), 0.75) < 2 * quantile(rms) + 0.1 * abs(level)
        is_clear = sign * level > _WHOLE * 1.4 * quantile(rms) / np.sqrt(stop - start)
        three = (lines[line - 1 : line + 2] - beside)[:, good[start:stop]] * sign / quantile(rms)
        if is_even and is_clear and not _is_starry(np.clip(three, -2 * _CAP, 2 * _CAP)):
            lines[line, good[start:stop]] -= level


def _is_starry(three: NDArray) -> bool:
    """Say whether the middle of three lines, in sigma, is high because stars lie along it.

    Its pixels then rise together, or the lines beside it are high too.
    """
    (below, level, above), own = three.mean(axis=1), three[1]
    covariance, chance = np.mean(own[1:] * own[:-1]) - level**2, 2 / np.sqrt(len(own))
    is_wide = min(below, above) > 0.12 * level + chance or max(below, above) > 1.5 * level
    return bool(is_wide or covariance > level**2 + chance)


def _likeliest_run(values: NDArray) -> tuple[int, int]:
    """Return the run whose sum is the most significant, for any of a few heights."""
    best, run = 0.0, (0, 0)
    for height in (0.2, 0.5, 1.5):
        total = np.r_[0, np.cumsum(height * (values - height / 2))]
        rise = total - np.minimum.accumulate(total)
        if rise.max() > best:
            stop = int(rise.argmax())
            best, run = rise.max(), (int(total[:stop].argmin()), stop)
    return run


@compiled
def _contrasts(
    data: NDArray,
    bad: NDArray,
    noise: NDArray,
    edges: NDArray,
    rows: NDArray,
    columns: NDArray,
    row_halves: NDArray,
    column_halves: NDArray,
) -> None:
    """Sum and count each stretch's contrasts with its neighbours, and sum each line's halves."""
    (height, width), stretch = data.shape, _STRETCH
    cap, half, gap = np.float32(_CAP), np.float32(0.5), np.uint64(_GAP)
    for y in range(_GAP, height - _GAP):
        part = y // stretch
        for k in range(rows.shape[2]):
            total = count = np.float32(0)
            for x in range(
                np.uint64(max(k * stretch, _GAP)), np.uint64(min((k + 1) * stretch, width - _GAP))
            ):
                value, scale = data[y, x], np.float32(0.8) / noise[y, x]
                good = np.float32(not (bad[y, x] | bad[y - _GAP, x] | bad[y + _GAP, x]))
                contrast = (value - half * (data[y - _GAP, x] + data[y + _GAP, x])) * scale
                total, count = total + good * min(max(contrast, -cap), cap), count + good
                good = np.float32(not (bad[y, x] | bad[y, x - gap] | bad[y, x + gap]))
                contrast = (value - half * (data[y, x - gap] + data[y, x + gap])) * scale
                columns[0, part, x] += good * min(max(contrast, -cap), cap)
                columns[1, part, x] += good
            rows[0, y, k], rows[1, y, k] = total, count
        is_lower = int(2 * y >= edges[0, 0] + edges[0, 1])
        for k in range(2):
            total, middle = np.float32(0), np.uint64((edges[1, 0] + edges[1, 1]) // 2)
            for x in range(middle if k else np.uint64(0), np.uint64(width) if k else middle):
                level = min(max(data[y, x] / noise[y, x], -cap - cap), cap + cap)
                total, column_halves[is_lower, x] = (
                    total + level,
                    column_halves[is_lower, x] + level,
                )
            row_halves[k, y] = total
