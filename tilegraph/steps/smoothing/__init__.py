"""Filters: `denoise`, `simplify`, `enhance` and `morph`."""
