"""Hearing a decomposition: each source alone, or all of them from a place of one's choice."""
