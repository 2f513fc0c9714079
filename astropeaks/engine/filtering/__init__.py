"""The filter, and the gaps that it must cross."""
