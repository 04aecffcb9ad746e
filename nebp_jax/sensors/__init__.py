"""Sources of raw shape data: LiDAR scans, and a detector's feature maps."""
