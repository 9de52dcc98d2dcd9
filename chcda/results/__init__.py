"""What a run writes: history, fields, checkpoints and figures."""
