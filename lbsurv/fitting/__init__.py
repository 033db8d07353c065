"""From a problem to a fit: the search is run, a maximum is chosen, and its status is explained."""
