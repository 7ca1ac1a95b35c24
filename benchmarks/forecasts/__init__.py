"""Forecasts against what an analyst could write instead."""
