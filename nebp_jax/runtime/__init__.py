"""What runs the step fast: lanes, padding, packing, compiling and threads. It changes no result."""
