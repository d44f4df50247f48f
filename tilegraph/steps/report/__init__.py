"""The page on which a slide's result is checked by eye."""
