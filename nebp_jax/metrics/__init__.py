"""AMOTA, the CLEAR figures and GOSPA, equal to the nuScenes devkit where it has them."""
