"""The KITTI tracking benchmark: calibration, poses, labels, detections and results."""
