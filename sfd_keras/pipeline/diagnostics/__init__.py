"""Reasons to doubt an answer, each as a warning that names its cause. See docs/trust.md."""
