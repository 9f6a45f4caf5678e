"""Density regression by a mixture of linear regressions whose weights depend on the covariates.

    y_i | s_i = k ~ N(x_iᵀβ_k, σ_k²),    P(s_i = k) = v_k(u_i) Π_{j<k} (1 − v_j(u_i)),    logit v_k(u) = uᵀγ_k.

These are the logit sticks of Ren, Du, Carin and Dunson (2011) and Rigon and Durante (2021). The covariates are not
modelled. docs/density-regression.md has the settings and an example, and a report's methods state the priors.
"""
