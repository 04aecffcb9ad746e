"""The paper's "System Model" for boxes and points, whose state is x, y, vx and vy."""
