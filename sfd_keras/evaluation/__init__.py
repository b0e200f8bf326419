"""The paper's study: every method on the same seeded scenes, and its tables."""
