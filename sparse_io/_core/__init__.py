"""The tensor, its labels, and the tables and errors that all other parts share."""
