"""The posterior from Cox's partial likelihood: a model of its own, and the yardstick for the others."""
