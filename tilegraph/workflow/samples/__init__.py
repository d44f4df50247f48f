"""The inputs of the tutorials, made from what every install has."""
