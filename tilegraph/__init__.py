"""Denoise and segment images too large for memory, with solvers on weighted graphs."""
