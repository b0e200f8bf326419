"""Figures. They need no screen, and leave Matplotlib's global settings alone."""
