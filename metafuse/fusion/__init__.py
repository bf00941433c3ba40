"""Fusion of unlike sources of evidence through their confidence distributions."""
