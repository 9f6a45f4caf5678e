# How often and how much 1,964 convicted drink-drivers drink beer: the reduced parametric model of Bao (2016), Table 2.5.
title: Drinking frequency and quantity, parametric
seed: 1

data:
  dataset: drinking  # a contingency table

model:
  kind: probit
  count: count  # leave this out if each row is one person
  outcomes:
    frequency: {levels: [1, 2, 3, 4], formula: over_30 + male + abused}
    quantity: {levels: [1, 2, 3, 4], formula: male + abused}
  priors: proper  # or jeffreys
