"""Collaborative denoising of groups of like patches."""
