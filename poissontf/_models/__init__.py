"""Labelled models and their file format."""
