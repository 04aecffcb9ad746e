"""Driving scenes with known truth, a flawed detector, and the sensor data to match."""
