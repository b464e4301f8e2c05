"""The standard distributions of a lifetime, by maximum likelihood."""
