"""Models that fall apart once a few variables are fixed: the blocks become oracles, and the rest a small model."""
