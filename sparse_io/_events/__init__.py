"""From tables of events to tensors."""
