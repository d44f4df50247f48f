"""From a file's pixels to a screen's: any plane at any zoom, with its channels mixed."""
