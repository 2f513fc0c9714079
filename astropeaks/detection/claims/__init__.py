"""Hold an image's mask, errors and gain against its pixels, wherever they came from."""
