"""nuScenes tables, splits and submission files, read without the devkit."""

CLASSES = ("bicycle", "bus", "car", "motorcycle", "pedestrian", "trailer", "truck")
"""The classes of the tracking benchmark."""

MAX_BOXES_PER_SAMPLE = 500
