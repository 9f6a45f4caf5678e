# A hierarchical Dirichlet process: the islands share clusters, and each has its own weights on them.
# The species are left out, so the clusters can be held against them afterwards.
title: Penguins by island
seed: 1

data:
  dataset: penguins

model:
  kind: mixture
  columns: [bill_length_mm, bill_depth_mm]
  group: island
