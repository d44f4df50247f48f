"""Steps that split any image into classes, or map it."""
