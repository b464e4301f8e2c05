"""Cox's partial likelihood, and its maximum."""
