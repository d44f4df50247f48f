"""Filling in: `inpaint`, `colorize` and `upscale`."""
