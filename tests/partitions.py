"""Partitions of five rows."""

import numpy as np


def partition_code(labels):
    """One number for each way of grouping the rows."""
    return sum((labels[..., i] == labels[..., j]) << (5 * i + j) for i in range(5) for j in range(i))


def all_partitions(rows=5):
    partitions = [[0]]
    for _ in range(rows - 1):
        partitions = [[*labels, label] for labels in partitions for label in range(max(labels) + 2)]
    return np.array(partitions)


def frequencies(labels, weights=None):
    """In the order of `all_partitions`."""
    codes = partition_code(np.asarray(labels))
    return np.array([np.average(codes == code, weights=weights) for code in partition_code(all_partitions())])
