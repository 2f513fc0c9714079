"""The last measurement of each peak."""
