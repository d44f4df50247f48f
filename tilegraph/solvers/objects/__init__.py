"""Objects in a plane or a volume: finding, splitting, matching, outlining and measuring them."""
