"""The joint fit of the sources: add, solve, drop."""
