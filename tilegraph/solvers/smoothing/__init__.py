"""Regularisation, denoising and morphology on graphs."""
