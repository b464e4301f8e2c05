"""How well a fit predicts rows that it may not have seen."""
