"""The Monte Carlo studies of each family of estimators."""
