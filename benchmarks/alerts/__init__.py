"""Alerts on the public logs: how many an ordinary bin brings, and what they find."""
