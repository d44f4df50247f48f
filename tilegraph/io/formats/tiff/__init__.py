"""TIFF of every kind in, and pyramidal OME-TIFF out."""
