"""From onset bins to detections, tracks and turns, a block at a time."""
