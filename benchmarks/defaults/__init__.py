"""Real data sets that no experiment uses, fitted at default settings beside their classical answers."""
