"""Fits of imputed tables as one fit."""
