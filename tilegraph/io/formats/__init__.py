"""Image files. `readers` and `writers` hold the two tables of formats."""
