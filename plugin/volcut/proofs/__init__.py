"""Finding evidence: multipliers, their corrections, rays and conflicts. None of it decides a status."""
