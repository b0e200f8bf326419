"""The interactive page: one HTML file that works offline, drawn in the browser by Plotly."""
