"""What all else stands on: arrays, errors, the clock, and the settings of the process."""
