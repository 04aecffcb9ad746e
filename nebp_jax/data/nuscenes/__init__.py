"""Reads and writes nuScenes's tables, splits and submission files, without the devkit."""

CLASSES = ("bicycle", "bus", "car", "motorcycle", "pedestrian", "trailer", "truck")
"""The classes of the tracking benchmark."""

MAX_BOXES_PER_SAMPLE = 500
