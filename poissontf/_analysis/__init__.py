"""Questions about fitted factors, answered on plain arrays."""
