"""One cut for all the parts of a search."""
