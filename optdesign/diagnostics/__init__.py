"""What a given design delivers: standard errors, power, predictions and checks of the model."""
