"""Clocks: they turn raw stamps into frames of increasing time, split wherever there is a gap."""

from slopeline.timing.clock import Clock, Ticks
from slopeline.timing.stamped import StampedClock
from slopeline.timing.uniform import UniformClock

__all__ = ["Clock", "StampedClock", "Ticks", "UniformClock"]
