"""Finding and fitting the sources."""
