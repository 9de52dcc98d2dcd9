"""The names of the options of a flow, by what they do."""

COEFFICIENTS = ("viscosity", "density", "drag")
GIVEN = tuple(f"velocity_{axis}" for axis in "xyz")
SLIDING = tuple(f"wall_velocity_{axis}" for axis in "xyz")
# The options that mean something only in a computed flow.
OF_A_COMPUTED_FLOW = ("gravity", "inertia", "wall_slip", *SLIDING)
