# The heights of 20 girls, with Dirichlet process mixtures for the errors and the random intercept: Griffin (2016),
# Section 5.2. The data are downloaded on first use.
title: Schoolgirls' heights
seed: 1

data:
  dataset: schoolgirls

model:
  kind: mixed
  response: height
  subject: child
  fixed: 0 + group + age  # one mean for each group of mothers
  effects: dirichlet
  errors: dirichlet

sampler:
  adaptive: true  # as in the paper, the truncation grows until the results settle
