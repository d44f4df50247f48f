"""Superpixels, and the graphs that join them."""
