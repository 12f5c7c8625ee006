"""One stream of events, for the log, the callback and the history."""
