"""The language of formulas: tokens, operators, expressions, names and transforms."""
