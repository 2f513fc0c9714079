"""Convolution, and the Fourier grids that go with it."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.parallel import in_ranges, over_rows

# Beyond this many taps in all its terms, a separable kernel is slower than a pair of FFTs.
_MOST_TAPS = 130

# An image with fewer pixels is transformed sooner than its lines are shared among threads.
_FEW_PIXELS = 2**17


@lru_cache(maxsize=32)
def wavenumbers(size: int) -> tuple[NDArray, NDArray]:
    """Return qx and qy, in radians per pixel, on the real-FFT grid of a square."""
    qx, qy = 2 * np.pi * fft.rfftfreq(size)[None, :], 2 * np.pi * fft.fftfreq(size)[:, None]
    qx.flags.writeable = qy.flags.writeable = False
    return qx, qy


def mode_counts(size: int) -> NDArray:
    """Return how many modes of the full Fourier plane each column of the real FFT stands for."""
    counts = np.full(size // 2 + 1, 2.0)
    counts[0] = 1.0
    counts[-1] = 1.0 + size % 2
    return counts


def transform(kernel: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return the real FFT of centred, odd-sized kernels, on a grid of the given shape."""
    half_y, half_x = kernel.shape[-2] // 2, kernel.shape[-1] // 2
    lines = np.zeros((*kernel.shape[:-1], shape[1]), kernel.dtype)
    lines[..., np.arange(-half_x, half_x + 1)] = kernel
    # Most rows are empty, so only the kernel's own go through the first transform.
    lines = fft.rfft(lines)
    full = np.zeros((*kernel.shape[:-2], shape[0], lines.shape[-1]), lines.dtype)
    full[..., np.arange(-half_y, half_y + 1), :] = lines

    def finish(columns: slice) -> None:
        full[..., columns] = fft.fft(full[..., columns], axis=-2, overwrite_x=True)

    in_ranges(finish, full.shape[-1], 4 * full.size / full.shape[-1])
    return full


def convolve(image: NDArray, transfer: NDArray) -> NDArray:
    """Convolve a periodic image with the kernel whose `transform` is given."""
    height, width = image.shape
    if image.size < _FEW_PIXELS:
        modes = fft.rfft2(image)
        modes *= transfer
        return fft.irfft2(modes, image.shape, overwrite_x=True)
    modes = np.empty((height, width // 2 + 1), np.result_type(image, np.complex64))
    out = np.empty_like(modes, modes.real.dtype, shape=image.shape)

    def forward(rows: slice) -> None:
        modes[rows] = fft.rfft(image[rows])

    def multiply(columns: slice) -> None:
        lines = fft.fft(modes[:, columns], axis=0, overwrite_x=True)
        lines *= transfer[:, columns]
        modes[:, columns] = fft.ifft(lines, axis=0, overwrite_x=True)

    def back(rows: slice) -> None:
        out[rows] = fft.irfft(modes[rows], width)

    in_ranges(forward, height, 2 * width)
    in_ranges(multiply, modes.shape[1], 8 * height)
    in_ranges(back, height, 2 * width)
    return out


def compact_kernel(transfer: NDArray, half: int) -> NDArray:
    """Return the kernel of a transfer function, tapered to a radius but with its sum kept."""
    size = len(transfer)
    offsets = np.arange(-half, half + 1)
    kernel = fft.irfft2(transfer, (size, size))[np.ix_(offsets, offsets)]
    radius = np.minimum(np.hypot(offsets[:, None], offsets) / (half + 1), 1)
    kernel *= np.sin(np.pi / 2 * np.minimum((1 - radius) / 0.4, 1)) ** 2
    # A red background would pour through any change in the response at zero frequency.
    return with_sum(kernel, transfer[0, 0].real)


def with_sum(kernel: NDArray, total: float) -> NDArray:
    """Give a square kernel a sum, by adding the smoothest bump that fits in it."""
    offsets = (np.arange(len(kernel)) - len(kernel) // 2) / (len(kernel) // 2 + 1)
    bump = np.maximum(1 - offsets[:, None] ** 2 - offsets**2, 0) ** 3
    return kernel + (total - kernel.sum()) * bump / bump.sum()


def low_rank(kernel: NDArray, error: float) -> NDArray:
    """Return the kernel of fewest separable terms within an rms error, if they are worth it."""
    columns, values, rows = np.linalg.svd(kernel)
    left = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / np.sum(values**2))
    rank = int(np.count_nonzero(left > error))
    is_cheap = rank * max(kernel.shape) <= _MOST_TAPS
    return columns[:, :rank] * values[:rank] @ rows[:rank] if is_cheap else kernel


def separate(kernel: NDArray) -> tuple[NDArray, NDArray] | None:
    """Return the columns and rows whose outer products sum to a kernel, if that is cheap."""
    if max(kernel.shape) > _MOST_TAPS:
        return None
    columns, values, rows = np.linalg.svd(kernel[::-1, ::-1])
    rank = int(np.count_nonzero(values > 1e-6 * values[0]))
    if rank * max(kernel.shape) > _MOST_TAPS:
        return None
    factors = (columns[:, :rank] * values[:rank]).T, rows[:rank]
    return np.ascontiguousarray(factors[0], "f4"), np.ascontiguousarray(factors[1], "f4")


def smoothed(image: NDArray, line: NDArray) -> NDArray:
    """Correlate a single-precision image with one odd-sized kernel along each axis."""
    lines = np.array([line], np.float32)
    return correlate_separable(image, lines, lines)


def correlate_separable(image: NDArray, columns: NDArray, rows: NDArray) -> NDArray:
    """Correlate with a sum of outer products of odd-sized kernels; beyond the array lies zero."""
    out, width = np.empty(image.shape, np.float32), image.shape[1]

    def correlate(part: slice) -> None:
        padded = np.zeros(width + rows.shape[1], np.float32)
        _correlate(image.ravel(), columns, rows, padded, part.start, out[part])

    in_ranges(correlate, len(out), width * (columns.size + rows.size) / 12)
    return out


@compiled
def _correlate(
    pixels: NDArray, columns: NDArray, rows: NDArray, padded: NDArray, start: int, out: NDArray
) -> None:
    width, high = out.shape[1], columns.shape[1]
    line, height = padded[rows.shape[1] // 2 :], len(pixels) // width
    for y in range(start, start + len(out)):
        first, stop = max(high // 2 - y, 0), min(high, height + high // 2 - y)
        for x in range(width):
            out[y - start, x] = 0.0
        for term in range(len(rows)):
            for x in range(width):
                line[x] = 0.0
            above = pixels[(y + first - high // 2) * width :]
            _add_taps(line, above, width, columns[term, first:stop], width)
            _add_taps(out[y - start], padded, 1, rows[term], width)


@subroutine
def _add_taps(total: NDArray, values: NDArray, stride: int, weights: NDArray, count: int) -> None:
    """Add weighted stretches that start `stride` apart, four at once to spare loads and stores."""
    last = len(weights) - 1
    for k in range(0, len(weights), 4):
        a, b = values[k * stride :], values[min(k + 1, last) * stride :]
        c, d = values[min(k + 2, last) * stride :], values[min(k + 3, last) * stride :]
        wa, wb = weights[k], weights[min(k + 1, last)] * np.float32(k + 1 <= last)
        wc = weights[min(k + 2, last)] * np.float32(k + 2 <= last)
        wd = weights[min(k + 3, last)] * np.float32(k + 3 <= last)
        for x in range(count):
            total[x] += wa * a[x] + wb * b[x] + wc * c[x] + wd * d[x]


def correlate_at(image: NDArray, kernel: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """Correlate with a square kernel at some pixels; beyond the array lies zero."""
    out = np.empty(len(rows))
    over_rows(
        _correlate_at, kernel.size / 2, (image, np.ascontiguousarray(kernel)), rows, columns, out
    )
    return out


@compiled
def _correlate_at(
    image: NDArray, kernel: NDArray, rows: NDArray, columns: NDArray, out: NDArray
) -> None:
    half = len(kernel) // 2
    for n in range(len(rows)):
        left, right = max(columns[n] - half, 0), min(columns[n] + half + 1, image.shape[1])
        start, first = np.uint64(left), np.uint64(left - columns[n] + half)
        total = np.float32(0)
        for y in range(max(rows[n] - half, 0), min(rows[n] + half + 1, image.shape[0])):
            j, k = np.uint64(y), np.uint64(y - rows[n] + half)
            for i in range(right - left):
                total += image[j, start + np.uint64(i)] * kernel[k, first + np.uint64(i)]
        out[n] = total
