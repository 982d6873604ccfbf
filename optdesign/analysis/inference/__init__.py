"""What a fit says: tests, measures of fit, predictions and functions of the estimates."""
