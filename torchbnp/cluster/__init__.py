"""Experiments as Slurm jobs: submitting them, running each, and gathering their results."""
