"""A user's own function or ONNX model, at any size."""
