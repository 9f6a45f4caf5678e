"""Speed measurements. Each is a ratio of two timings from one run, so that the machine's speed cancels."""
