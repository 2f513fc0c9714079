"""Beams, frequencies and flux scales."""
