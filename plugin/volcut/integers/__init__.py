"""Models with integers: a search over a linear master, fed with cuts by the continuous methods."""
