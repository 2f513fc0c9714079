"""Pixels, frames and cells of the sphere, and resampling to a plane."""
