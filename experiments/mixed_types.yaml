# Clustering a table of mixed types: a continuous column, a count, an ordinal one and two nominal ones.
# Any of them may have missing values. Copy this file for your own CSV, and change `data` and `columns`.
title: Kinds of voter in 1996
seed: 1

data:
  dataset: voters

model:
  kind: mixture
  columns:
    age: continuous
    news_days: count
    left_right: ordinal
    party: nominal
    vote: nominal
  response: vote  # the report regresses it on each of the others
