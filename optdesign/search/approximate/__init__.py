"""The one search loop for approximate designs, and the steps that it is made of."""
