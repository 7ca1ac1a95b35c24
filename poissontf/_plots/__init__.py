"""Pictures of components and of fits, from arrays and labels."""
