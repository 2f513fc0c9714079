"""What is learned from trial extractions."""
