"""What NEBP is: the model and its file, measurements, and the step that joins `bp` and `nn`."""
