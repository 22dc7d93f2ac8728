"""Velocity, acceleration and jerk from a noisy live sensor."""

__version__ = "0.1.0"
