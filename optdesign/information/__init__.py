"""From a model and a region to information matrices, their losses and their derivatives."""
