"""What every fit shares, and what the additive ones do."""
