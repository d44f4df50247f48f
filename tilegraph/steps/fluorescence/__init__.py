"""What `segment` does with fluorescence: its channels, and the nuclei in one of them."""
