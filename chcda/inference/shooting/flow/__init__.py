"""The flow of `learn -learn_flow`: creeping flow with one viscosity, as a further term of the runs on a tile.

A tile is a window on a liquid, and such a flow reaches far. So the velocity cannot be a field of the tile's mesh, as it
is in a run. It has a stream function of its own, which goes on beyond the tile. Start at `trial_flow.py`.
"""
