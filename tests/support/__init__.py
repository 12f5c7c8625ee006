"""Models and independent checks that several tests share."""
