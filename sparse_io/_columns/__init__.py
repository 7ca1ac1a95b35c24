"""What a column's values mean: times, numbers, addresses, and the bins and labels they fall in."""
