"""A linear program is its own master: HiGHS gets it whole."""
