"""A row's likelihood under any hazard, as numbers or as a PyTensor graph; and the observed variable that holds it."""
