"""What runs the step fast: streams, padding, packing, compiling and threads. It changes no result."""
