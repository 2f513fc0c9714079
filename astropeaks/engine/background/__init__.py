"""The spectrum, the local noise and the smooth sky."""
