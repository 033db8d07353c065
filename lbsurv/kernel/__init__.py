"""NumPy formulas traced into programs, and a compiled interpreter that runs them."""
