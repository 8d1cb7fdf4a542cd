"""Information matrices, standard errors and tests."""
