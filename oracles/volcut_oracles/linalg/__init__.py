"""Factorisations that the translators, presolve and the methods share."""
