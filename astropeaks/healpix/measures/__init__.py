"""What is measured of a source beyond its amplitude: its size, its light and its polarisation."""
