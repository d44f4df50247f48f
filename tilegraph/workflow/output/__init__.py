"""A run's output: who may write it, what it records, and how it is finished."""
