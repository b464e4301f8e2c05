"""Formulas: their parsing, their small language, and the design that they stand for."""
