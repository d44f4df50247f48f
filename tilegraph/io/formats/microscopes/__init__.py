"""Microscopes' own files, through the libraries of the extra `microscopes`."""
