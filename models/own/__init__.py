"""Users' own PyMC models: what the likelihoods share, and the rows of the fits that they give."""
