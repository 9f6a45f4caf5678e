"""Linear mixed models whose effects and errors need not be normal.

    y_ik = x_ikᵀβ + u_ikᵀb_i + e_ik,    b_i ~ G,    e_ik ~ F,    β ~ N(0, coefficient_sd² I),

where G and F have mean zero: each is normal, or one of the mixtures in `zero_mean`.

    β       coefficients        x, u    designs.fixed, designs.random
    b_i     subjects            G, F    effects, errors

Bao, J. (2016). Development and application of Bayesian semiparametric models for dependent data. Doctoral dissertation,
University of South Carolina, Chapter 4.
Griffin, J. E. (2016). An adaptive truncation method for inference in Bayesian nonparametric models. Statistics and
Computing 26, 423–441, Section 5.2.
"""
