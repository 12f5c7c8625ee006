"""What a model holds but cannot see: black boxes, and data in parts."""
