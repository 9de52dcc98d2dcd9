"""The free energy, its discrete forms and the initial states. Nothing here knows files."""
