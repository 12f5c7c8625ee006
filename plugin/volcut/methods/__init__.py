"""The methods. Each answers one question, "where to ask next?", from the cuts in a `LoopState`."""
