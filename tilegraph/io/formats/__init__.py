"""Image files. `open` holds the table of readers, and `write` the table of writers."""
