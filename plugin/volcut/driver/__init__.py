"""The one loop that all methods share: ask the oracle, keep the cuts, prove a bound, stop."""
