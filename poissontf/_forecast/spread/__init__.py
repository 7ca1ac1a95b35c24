"""How far counts stray from their forecasts."""
