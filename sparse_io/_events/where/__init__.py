"""The option `where`: its syntax, the meaning of its comparisons, and the rows that it keeps."""
