"""The noise of an input: its sample, its fitted model, and what the solvers make of it."""
