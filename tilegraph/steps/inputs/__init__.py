"""What makes a step's inputs ready: masks, seeds, scaled pixels and their graph."""
