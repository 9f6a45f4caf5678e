# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: torchbnp run
seed: 0
data: {dataset: galaxy, seed: 0}
model:
  kind: mean_constrained
  columns: [velocity]
  mean: {velocity: 2.1}
  distribution:
    kind: mean_constrained
    components: 5
    probability: {prior: beta, a: 2.0, b: 8.0}
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
