"""What all three finders do alike: join parts and templates, decide, and describe the selection."""
