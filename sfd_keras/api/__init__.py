"""What the commands do, as functions. Each checks its arguments, and does nothing else itself."""
