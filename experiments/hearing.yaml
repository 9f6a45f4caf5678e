# Reference bands for children's otoacoustic emissions: Bao (2016), Chapter 3. Its measurements are not public, so
# these are simulated with its design. For your own, add --data FILE with these columns, and age and sex.
title: Hearing tests of 38 children
seed: 1

data:
  simulator: hearing
  seed: 1

model:
  kind: curves
  response: level_db
  subject: subject
  position: frequency_hz
  position_scale: log
  time: month  # null if there is one visit
  side: ear
  formula: age + sex

# Other variants, ranked with this one by LPML. The two with along_curve: true take several times as long.
alternatives:
  effort: 0.5
  models:
    no covariates: {formula: "1"}
    independent, subject variance: {formula: "1", errors: subject_variance}
    independent, common variance: {formula: "1", errors: common_variance}
