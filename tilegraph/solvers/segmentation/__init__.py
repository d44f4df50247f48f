"""Labels, phases and distances on graphs."""
