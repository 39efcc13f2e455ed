"""Dense output: the state between the nodes that a solve has kept."""
