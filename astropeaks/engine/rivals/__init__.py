"""What else a peak may be."""
