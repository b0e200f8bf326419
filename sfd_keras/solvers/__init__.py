"""Methods that need no training. Shapes are those of ``models.least_squares``."""
