"""Methods that need no training. Shapes are those of ``acoustics.linear_model``."""
