"""The chips of a file, and the planes of noise and quality that go with each."""
