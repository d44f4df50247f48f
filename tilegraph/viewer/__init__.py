"""A result over its image, in the browser: a server on loopback, and the page in `static/`."""
