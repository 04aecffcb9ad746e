"""Sources of shape data: a camera's detections, LiDAR scans, and a detector's feature maps."""
