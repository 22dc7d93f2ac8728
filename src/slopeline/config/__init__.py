"""YAML in, validated graph out."""

from slopeline.config.graph import MAIN, Graph, Node
from slopeline.config.loader import load

__all__ = ["MAIN", "Graph", "Node", "load"]
