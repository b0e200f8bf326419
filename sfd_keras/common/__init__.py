"""What every part uses: the error type, size limits, atomic files and aligned text."""
