"""The physics: arrays, regions, propagation, and the linear model's fit and bound. NumPy only."""
