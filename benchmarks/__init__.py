"""The measurements that the docs quote. Speeds are ratios within one run, so that the machine's speed cancels."""
