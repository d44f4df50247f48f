"""Connected components and their outlines, across tiles."""
