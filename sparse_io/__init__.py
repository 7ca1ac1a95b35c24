"""Labelled sparse tensors and their files."""
