"""From arguments as users write them to what the sweeps take, or to a clear error."""
