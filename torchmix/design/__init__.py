"""Data as a model reads them: formulas, bases, scalings, and units cut into blocks."""
