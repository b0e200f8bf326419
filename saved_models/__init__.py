"""The trained models that ship, each in a folder with its card and loss history."""
