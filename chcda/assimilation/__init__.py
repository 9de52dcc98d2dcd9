"""Sensors, readings and nudging."""
