"""Responses, formulas and input checks: a frame goes in, checked arrays come out."""
