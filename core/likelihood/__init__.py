"""The likelihood of rows under a hazard, written once for arrays and for PyTensor graphs."""
