"""The parts of scripts/bench.py. Each takes a `Bench`, and prints rows of a Markdown table."""
