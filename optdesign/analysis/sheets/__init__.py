"""From a user's files and tables to the data of a fit."""
