"""The command: configuration, run folder, checkpoints, TensorBoard and report."""
