"""Compiled building blocks that every solver family shares. They know no loss and no labels."""
