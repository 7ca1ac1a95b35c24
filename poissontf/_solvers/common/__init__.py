"""What every solver family shares: the record of a fit and the loop that drives it."""
