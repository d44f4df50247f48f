"""From nuclei to cells, their grades, and the field where most are positive."""
