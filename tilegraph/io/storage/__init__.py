"""Local paths and URLs: reading, writing and recognising files."""
