"""Quadratic Lagrange elements on simplices. Nothing here knows the Cahn-Hilliard equation."""
