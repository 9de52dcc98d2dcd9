"""Checks of the schemes against a manufactured solution."""
