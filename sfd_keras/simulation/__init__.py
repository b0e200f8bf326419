"""Scenes and recordings, with their truth."""
