"""What the entry points share: their arguments, progress and checkpoints."""
