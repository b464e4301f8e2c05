"""Population mortality, cure, outside counts and waning, as parts of the composed model."""
