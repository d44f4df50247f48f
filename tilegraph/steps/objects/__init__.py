"""Objects across tiles: connected components, stitched blocks, outlines, and tables."""
