"""What was found: the estimate, its status and fragility, and their explanation."""
