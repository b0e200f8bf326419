"""Text, and the geometries, calibrations and pressures that it holds."""
