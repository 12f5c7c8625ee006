"""Factorisations and scalings that the translators, presolve and the methods share."""
