"""The wavelet transform of a colour image, and its maxima."""
