"""Every route from posterior draws to a curve."""
