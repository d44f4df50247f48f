"""Files to regions of pixels, and results to files."""
