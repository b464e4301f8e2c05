"""Times and who is at risk at them."""
