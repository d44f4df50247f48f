"""Glass, tissue, stains and nuclei."""
