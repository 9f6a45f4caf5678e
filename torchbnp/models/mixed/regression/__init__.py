"""Regression of any family, with random effects that need not be normal.

    y_i ~ family(η_i),    η_i = offset_i + x_iᵀβ + Σ_s f_s(x_i) + Σ_a r_a(t_i) + Σ_f u_{fi}ᵀ b_{f, g_f(i)},

where each f_s is a penalised spline, each r_a a stationary AR(1) series, and each factor's effects b are normal or a
Dirichlet process mixture with mean zero. It is a front end of `torchbnp.regression`, and keeps its draws under the same
names as `multilevel`, whose results it therefore shares.

    β   coefficients      f_s   smooth_S      r_a   series_A      b_f   subjects_F, with their law in effects_F
"""
