"""This checkout beside an earlier release."""
