"""Draws what the other packages computed. Importing a module here loads matplotlib."""
