"""The steps of `segment`: tissue, nuclei, their measurements and the report."""
