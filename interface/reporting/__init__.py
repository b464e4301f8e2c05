"""Fits as pages, panels and sentences."""
