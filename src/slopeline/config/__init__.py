"""Loads a YAML config, and validates it into a graph of blocks."""

from slopeline.config.graph import MAIN, Graph, Node
from slopeline.config.loader import load

__all__ = ["MAIN", "Graph", "Node", "load"]
