"""Results as tables, files, plots and a page."""
