"""Dense output: `Solution.evaluate`, from the nodes that a solve has kept."""
