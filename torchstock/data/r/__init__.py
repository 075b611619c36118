"""R's saved objects, read without R: the format itself, SAM fits, and FLR stocks."""
