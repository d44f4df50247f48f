"""The last steps of `segment`: from found nuclei to tables, scores, outlines and the report."""
