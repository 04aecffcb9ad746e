"""Scenes and boxes as NumPy arrays, and the file formats that hold them."""
