# Simulated counts of patients' visits, over different lengths of follow-up. The clinics are of two kinds, which a
# Dirichlet process of effects finds. The true rate ratio of the treated is 0.7.
title: Simulated visits to clinics
seed: 1

data:
  simulator: visits
  seed: 1

model:
  kind: regression
  formula: visits ~ s(age) + treatment + offset(log(years)) + (1 | clinic)
  family: poisson  # or gaussian, binomial, negative_binomial or ordinal
  effects: dirichlet  # or gaussian
