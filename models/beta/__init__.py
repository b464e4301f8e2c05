"""Cox-type models with a Beta-process baseline."""
