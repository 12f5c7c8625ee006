"""The state of one run, each piece with one owner: the cut pool, the incumbent and bound, and the box."""
