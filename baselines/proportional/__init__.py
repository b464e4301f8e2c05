"""Cox's model by partial likelihood."""
