"""Training the nucleus network. This is the only package that imports torch."""
