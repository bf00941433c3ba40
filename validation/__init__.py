"""Parity with R. docs/validation.md explains how it works and how to add a case."""
