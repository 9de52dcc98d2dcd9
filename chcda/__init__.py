"""Cahn-Hilliard simulation and continuous data assimilation on PETSc.

The commands, their options and their files are the public interface. Every module below this one is internal.
"""

__version__ = "0.1.0"
