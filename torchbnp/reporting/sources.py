"""The works that the project cites, under the words by which a paragraph of methods cites them."""

SOURCES = {
    "Adler 1981": (
        "Adler, S. L. (1981). Over-relaxation method for the Monte Carlo evaluation of the partition function for "
        "multiquadratic actions. Physical Review D 23, 2901–2904."
    ),
    "Albert and Chib 1993": (
        "Albert, J. H. and Chib, S. (1993). Bayesian analysis of binary and polychotomous response data. Journal of "
        "the American Statistical Association 88, 669–679."
    ),
    "Antoniano-Villalobos and Walker 2012": (
        "Antoniano-Villalobos, I. and Walker, S. G. (2012). A nonparametric model for stationary time series. "
        "Technical report, University of Kent."
    ),
    "Ascolani and Zanella 2025": (
        "Ascolani, F. and Zanella, G. (2025). A fast non-reversible sampler for Bayesian finite mixture models. "
        "arXiv:2510.03226."
    ),
    "Bao 2016": (
        "Bao, J. (2016). Development and Application of Bayesian Semiparametric Models for Dependent Data. Doctoral "
        "dissertation, University of South Carolina."
    ),
    "Chan and Lai 2013": (
        "Chan, H. P. and Lai, T. L. (2013). A general theory of particle filters in hidden Markov models and some "
        "applications. Annals of Statistics 41, 2877–2904."
    ),
    "Cobb 1978": (
        "Cobb, G. W. (1978). The problem of the Nile: conditional solution to a changepoint problem. Biometrika 65, "
        "243–251."
    ),
    "DeYoreo and Kottas 2018": (
        "DeYoreo, M. and Kottas, A. (2018). Modeling for dynamic ordinal regression relationships: an application to "
        "estimating maturity of rockfish in California. Journal of the American Statistical Association 113, 68–80."
    ),
    "Eilers and Marx 1996": (
        "Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with B-splines and penalties. Statistical Science "
        "11, 89–121."
    ),
    "Fay and Herriot 1979": (
        "Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places: an application of James-Stein "
        "procedures to census data. Journal of the American Statistical Association 74, 269–277."
    ),
    "Frühwirth-Schnatter et al. 2021": (
        "Frühwirth-Schnatter, S., Malsiner-Walli, G. and Grün, B. (2021). Generalized mixtures of finite mixtures and "
        "telescoping sampling. Bayesian Analysis 16, 1279–1307."
    ),
    "Geweke 2004": (
        "Geweke, J. (2004). Getting it right: joint distribution tests of posterior simulators. Journal of the "
        "American Statistical Association 99, 799–804."
    ),
    "Goldstein 1979": "Goldstein, H. (1979). The Design and Analysis of Longitudinal Studies. London: Academic Press.",
    "Gorman et al. 2014": (
        "Gorman, K. B., Williams, T. D. and Fraser, W. R. (2014). Ecological sexual dimorphism and environmental "
        "variability within a community of Antarctic penguins (genus Pygoscelis). PLoS ONE 9, e90081."
    ),
    "Griffin 2016": (
        "Griffin, J. E. (2016). An adaptive truncation method for inference in Bayesian nonparametric models. "
        "Statistics and Computing 26, 423–441."
    ),
    "Grunfeld 1958": (
        "Grunfeld, Y. (1958). The Determinants of Corporate Investment. Doctoral dissertation, University of Chicago."
    ),
    "Hörmann 1993": (
        "Hörmann, W. (1993). The transformed rejection method for generating Poisson random variables. Insurance: "
        "Mathematics and Economics 12, 39–45."
    ),
    "Ishwaran and James 2001": (
        "Ishwaran, H. and James, L. F. (2001). Gibbs sampling methods for stick-breaking priors. Journal of the "
        "American Statistical Association 96, 161–173."
    ),
    "Jain and Neal 2007": (
        "Jain, S. and Neal, R. M. (2007). Splitting and merging components of a nonconjugate Dirichlet process mixture "
        "model. Bayesian Analysis 2, 445–472."
    ),
    "Koenker and Bassett 1982": (
        "Koenker, R. and Bassett, G. (1982). Robust tests for heteroscedasticity based on regression quantiles. "
        "Econometrica 50, 43–61."
    ),
    "Marsaglia and Tsang 2000": (
        "Marsaglia, G. and Tsang, W. W. (2000). A simple method for generating gamma variables. ACM Transactions on "
        "Mathematical Software 26, 363–372."
    ),
    "Meng and Wong 1996": (
        "Meng, X.-L. and Wong, W. H. (1996). Simulating ratios of normalizing constants via a simple identity: a "
        "theoretical exploration. Statistica Sinica 6, 831–860."
    ),
    "Margossian et al. 2024": (
        "Margossian, C. C., Hoffman, M. D., Sountsov, P., Riou-Durand, L., Vehtari, A. and Gelman, A. (2024). Nested "
        "R-hat: assessing the convergence of Markov chain Monte Carlo when running many short chains. "
        "Bayesian Analysis."
    ),
    "Miller and Harrison 2018": (
        "Miller, J. W. and Harrison, M. T. (2018). Mixture models with a prior on the number of components. Journal of "
        "the American Statistical Association 113, 340–356."
    ),
    "Muliere and Tardella 1998": (
        "Muliere, P. and Tardella, L. (1998). Approximating distributions of random functionals of Ferguson-Dirichlet "
        "priors. Canadian Journal of Statistics 26, 283–297."
    ),
    "Owen 1956": (
        "Owen, D. B. (1956). Tables for computing bivariate normal probabilities. Annals of Mathematical Statistics "
        "27, 1075–1090."
    ),
    "Papaspiliopoulos et al. 2020": (
        "Papaspiliopoulos, O., Roberts, G. O. and Zanella, G. (2020). Scalable inference for crossed random effects "
        "models. Biometrika 107(1)."
    ),
    "Papastamoulis and Iliopoulos 2010": (
        "Papastamoulis, P. and Iliopoulos, G. (2010). An artificial allocations based solution to the label switching "
        "problem in Bayesian analysis of mixtures of distributions. Journal of Computational and Graphical Statistics "
        "19, 313–331."
    ),
    "Postman et al. 1986": (
        "Postman, M., Huchra, J. P. and Geller, M. J. (1986). Probes of large-scale structure in the Corona Borealis "
        "region. Astronomical Journal 92, 1238–1247."
    ),
    "Ren et al. 2011": (
        "Ren, L., Du, L., Carin, L. and Dunson, D. B. (2011). Logistic stick-breaking process. Journal of Machine "
        "Learning Research 12, 203–239."
    ),
    "Richardson and Green 1997": (
        "Richardson, S. and Green, P. J. (1997). On Bayesian analysis of mixtures with an unknown number of components "
        "(with discussion). Journal of the Royal Statistical Society B 59, 731–792."
    ),
    "Rigon and Durante 2021": (
        "Rigon, T. and Durante, D. (2021). Tractable Bayesian density regression via logit stick-breaking priors. "
        "Journal of Statistical Planning and Inference 211, 131–142."
    ),
    "Roeder 1990": (
        "Roeder, K. (1990). Density estimation with confidence sets exemplified by superclusters and voids in the "
        "galaxies. Journal of the American Statistical Association 85, 617–624."
    ),
    "Rubin 1981": ("Rubin, D. B. (1981). The Bayesian bootstrap. Annals of Statistics 9, 130–134."),
    "Taddy and Kottas 2009": (
        "Taddy, M. A. and Kottas, A. (2009). Markov switching Dirichlet process mixture regression. Bayesian Analysis "
        "4, 793–816."
    ),
    "Teh et al. 2006": (
        "Teh, Y. W., Jordan, M. I., Beal, M. J. and Blei, D. M. (2006). Hierarchical Dirichlet processes. Journal of "
        "the American Statistical Association 101, 1566–1581."
    ),
    "Titsias and Papaspiliopoulos 2018": (
        "Titsias, M. K. and Papaspiliopoulos, O. (2018). Auxiliary gradient-based sampling algorithms. Journal of the "
        "Royal Statistical Society, Series B 80, 749–767."
    ),
    "Vehtari et al. 2021": (
        "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization, folding, "
        "and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667–718."
    ),
    "Yu and Meng 2011": (
        "Yu, Y. and Meng, X.-L. (2011). To center or not to center: that is not the question. An "
        "ancillarity–sufficiency interweaving strategy (ASIS) for boosting MCMC efficiency. Journal of Computational "
        "and Graphical Statistics 20, 531–570."
    ),
    "Zhang and Davidian 2001": (
        "Zhang, D. and Davidian, M. (2001). Linear mixed models with flexible distributions of random effects for "
        "longitudinal data. Biometrics 57, 795–802."
    ),
    "Zhang and Stephens 2009": (
        "Zhang, J. and Stephens, M. A. (2009). A new and efficient estimation method for the generalized Pareto "
        "distribution. Technometrics 51, 316–325."
    ),
}


def cited_in(text: str) -> list[str]:
    return [reference for words, reference in SOURCES.items() if words in text]
