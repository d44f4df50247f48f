"""Recipes, runs, batches and their outputs."""
