"""A standard footing for an image, and its bad pixels."""
