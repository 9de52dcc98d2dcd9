"""Time schemes, the nonlinear solver and the loop. Nothing here knows sensors, only a term to add."""
