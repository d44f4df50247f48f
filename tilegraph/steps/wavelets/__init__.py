"""An image as its wavelet maxima, and back."""
