"""Convolution, and the Fourier grids that go with it."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.numerics.jit import compiled, subroutine

# Beyond this many taps, two passes along the axes are slower than a pair of FFTs.
_MOST_TAPS = 101


def wavenumbers(size: int) -> tuple[NDArray, NDArray]:
    """Return qx and qy, in radians per pixel, on the real-FFT grid of a square."""
    return 2 * np.pi * fft.rfftfreq(size)[None, :], 2 * np.pi * fft.fftfreq(size)[:, None]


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
    return fft.fft(full, axis=-2, overwrite_x=True)


def convolve(image: NDArray, transfer: NDArray) -> NDArray:
    """Convolve a periodic image with the kernel whose `transform` is given."""
    modes = fft.rfft2(image)
    modes *= transfer
    modes = fft.ifft(modes, axis=0, overwrite_x=True)
    return fft.irfft(modes, image.shape[1], overwrite_x=True)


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


def separate(kernel: NDArray) -> tuple[NDArray, NDArray] | None:
    """Return the column and the row whose outer product is a small kernel, if there are any."""
    top = np.unravel_index(np.argmax(np.abs(kernel)), kernel.shape)
    column, row = kernel[:, top[1]], kernel[top[0]] / kernel[top]
    error = np.abs(np.outer(column, row) - kernel).max()
    if max(kernel.shape) > _MOST_TAPS or error > 1e-6 * abs(kernel[top]):
        return None
    return column[::-1].astype(np.float32), row[::-1].astype(np.float32)


@compiled
def correlate_separable(image: NDArray, column: NDArray, row: NDArray) -> NDArray:
    """Correlate with the outer product of two odd-sized kernels; beyond the array lies zero."""
    height, width = image.shape
    out, padded = np.zeros(image.shape, np.float32), np.zeros(width + len(row), np.float32)
    line = padded[len(row) // 2 :]
    for y in range(height):
        for x in range(width):
            line[x] = 0.0
        for k in range(len(column)):
            if 0 <= y + k - len(column) // 2 < height:
                _add_scaled(line, image[y + k - len(column) // 2], column[k], width)
        for k in range(len(row)):
            _add_scaled(out[y], padded[k:], row[k], width)
    return out


@subroutine
def _add_scaled(total: NDArray, values: NDArray, weight: float, count: int) -> None:
    for x in range(count):
        total[x] += weight * values[x]
