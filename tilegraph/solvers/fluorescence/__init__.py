"""Bright nuclei on a dark ground, in planes and volumes."""
