"""Trained models on disk: their cards, and finding the right one. No TensorFlow is imported."""
