"""Files that are not images: annotations, tables, pages and text."""
