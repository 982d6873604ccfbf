"""The fits of statsmodels, as ours."""
