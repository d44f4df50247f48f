"""Superpixels, and one graph of them for a whole image."""
