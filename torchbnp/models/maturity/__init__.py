"""Maturity given age, or length, or both, as additive logistic regressions on the regression core.

    logit P(mature) = line(x) + smooth(x) + a_t + b_t x + c_{t − age} + h_haul

x is the log of the recorded age plus a half, or the length. The year's level a, its slope b and the cohort's effect c
are AR(1) series, and h is normal or a Dirichlet process mixture. Results average over h.

Each conditional is a regression of its own, called a part, and all are sampled side by side:

    age      gives the ogive, unless the fish have weights and lengths
    length   gives maturity at length. Ageing by length class does not bias it, and it has no cohorts
    both     has a line and a smooth of each, and predicts single fish
    growth   with weights: the catch's mean length in each year and age, over which `both` is averaged for the ogive
    stage    with more than two levels: which of the later ones a mature fish is at, by an ordinal regression
"""
