"""Two-phase flow: the Cahn-Hilliard equation in a fluid that its own interfaces drive."""
