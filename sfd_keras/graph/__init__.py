"""The TensorFlow twins of the free field and the solvers, for training and serving."""
