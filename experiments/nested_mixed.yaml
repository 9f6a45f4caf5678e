# Nested and crossed factors: five-year periods within firms, and years across them. Each firm's periods are its own.
# The firms' intercepts and slopes come from a Dirichlet process mixture.
title: Investment by firm, period and year
seed: 1

data:
  dataset: grunfeld

model:
  kind: mixed
  formula: log_invest ~ log_value + log_capital + (1 + log_value | firm) + (1 | firm:period) + (1 | year)
  factor_effects: {firm: dirichlet}  # or effects: dirichlet, for every factor
