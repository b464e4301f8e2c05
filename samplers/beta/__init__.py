"""The Beta process under Cox-type risks (Hjort 1990; De Blasi and Hjort 2007)."""
