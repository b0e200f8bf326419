"""Bytes to ``Raw``: a file for each format."""
