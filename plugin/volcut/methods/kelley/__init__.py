"""Kelley's method: its practical and textbook forms."""
