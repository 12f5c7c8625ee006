"""The cutting-plane loop, its state, and what it asks of a method."""
