"""The works that a paragraph of methods may cite, under the words that it cites them by."""

SOURCES = {
    "Albert and Chib 1993": (
        "Albert, J. H. and Chib, S. (1993). Bayesian analysis of binary and polychotomous response data. Journal of "
        "the American Statistical Association 88, 669–679."
    ),
    "Bao 2016": (
        "Bao, J. (2016). Development and Application of Bayesian Semiparametric Models for Dependent Data. Doctoral "
        "dissertation, University of South Carolina."
    ),
    "DeYoreo and Kottas 2018": (
        "DeYoreo, M. and Kottas, A. (2018). Modeling for dynamic ordinal regression relationships: an application to "
        "estimating maturity of rockfish in California. Journal of the American Statistical Association 113, 68–80."
    ),
    "Fay and Herriot 1979": (
        "Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places: an application of James-Stein "
        "procedures to census data. Journal of the American Statistical Association 74, 269–277."
    ),
    "Griffin 2016": (
        "Griffin, J. E. (2016). An adaptive truncation method for inference in Bayesian nonparametric models. "
        "Statistics and Computing 26, 423–441."
    ),
    "Ishwaran and James 2001": (
        "Ishwaran, H. and James, L. F. (2001). Gibbs sampling methods for stick-breaking priors. Journal of the "
        "American Statistical Association 96, 161–173."
    ),
    "Miller and Harrison 2018": (
        "Miller, J. W. and Harrison, M. T. (2018). Mixture models with a prior on the number of components. Journal of "
        "the American Statistical Association 113, 340–356."
    ),
    "Muliere and Tardella 1998": (
        "Muliere, P. and Tardella, L. (1998). Approximating distributions of random functionals of Ferguson-Dirichlet "
        "priors. Canadian Journal of Statistics 26, 283–297."
    ),
    "Rigon and Durante 2021": (
        "Rigon, T. and Durante, D. (2021). Tractable Bayesian density regression via logit stick-breaking priors. "
        "Journal of Statistical Planning and Inference 211, 131–142."
    ),
    "Taddy and Kottas 2009": (
        "Taddy, M. A. and Kottas, A. (2009). Markov switching Dirichlet process mixture regression. Bayesian Analysis "
        "4, 793–816."
    ),
    "Teh et al. 2006": (
        "Teh, Y. W., Jordan, M. I., Beal, M. J. and Blei, D. M. (2006). Hierarchical Dirichlet processes. Journal of "
        "the American Statistical Association 101, 1566–1581."
    ),
    "Vehtari et al. 2021": (
        "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization, folding, "
        "and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667–718."
    ),
}


def cited_in(text: str) -> list[str]:
    return [reference for words, reference in SOURCES.items() if words in text]
