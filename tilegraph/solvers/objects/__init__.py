"""Connected components: finding, splitting and outlining them."""
