"""The model of the PSF, and its fit to the stars."""
