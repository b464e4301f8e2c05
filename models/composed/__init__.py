"""The one model and the one fit behind the Cox-type classes."""
