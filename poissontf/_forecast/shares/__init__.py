"""How a time bin's events divide among the labels: a mixture of simple forecasts."""
