"""The kernels with which fits redraw their paths from a seed. What they draw is part of the saved format."""
