"""The measurements behind docs/speed.md and docs/trust.md. Run ``python -m benchmarks``."""
