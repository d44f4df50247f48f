"""The nucleus network on our own kernels, which are quicker than onnxruntime's and round alike on
every processor. Any other model is left to onnxruntime."""
