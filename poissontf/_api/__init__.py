"""The entry points: each checks its input, chooses a solver and attaches the labels."""
