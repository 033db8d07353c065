"""What a fit says about rows: their laws, quantities and bands."""
