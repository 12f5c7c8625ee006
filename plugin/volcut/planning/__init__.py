"""The choice of route, and the one list of attempts."""
