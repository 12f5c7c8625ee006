"""The search for conditions that cannot all hold."""
