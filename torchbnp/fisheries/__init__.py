"""What the two models of a maturity survey share: reading hauls, the ogive and thresholds, and the assessor's files.

The response is ordinal, and "mature" means past its first level. A model gives the draws of that share along a
covariate, and the tables, figures, words and exports follow from them here.
"""
