"""Joining and aligning streams by time, and splitting them again."""
