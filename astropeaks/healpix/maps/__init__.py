"""A map in any of its forms, with its mask."""
