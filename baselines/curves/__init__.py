"""Product-limit curves, and the tests that compare them."""
