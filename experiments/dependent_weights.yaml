# Density regression: a mixture of regressions whose weights depend on the covariates, which are not modelled.
title: Food expenditure by income
seed: 1

data:
  dataset: engel

model:
  kind: density_regression
  response: food
  formula: income
  weights_formula: log(income)  # by default, the same as formula
