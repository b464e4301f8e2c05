"""What takes a model from a study to whole lifetimes: population mortality, cure and outside counts."""
