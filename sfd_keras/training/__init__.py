"""Training on simulated scenes. ``recipes`` says what to train, and ``run.train`` does it."""
