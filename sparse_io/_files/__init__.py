"""From paths and streams to tables, tensors and models, and back."""
