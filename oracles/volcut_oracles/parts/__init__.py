"""One part of the data as an oracle, where that part is."""
