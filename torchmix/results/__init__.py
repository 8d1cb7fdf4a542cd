"""The result of a fit, its tables and its saved form."""
