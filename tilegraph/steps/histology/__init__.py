"""The first steps of `segment`: a brightfield slide's tissue, and the nuclei within it."""
