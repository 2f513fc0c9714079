"""Several bands searched at once: each part is combined into one image for the engine."""
