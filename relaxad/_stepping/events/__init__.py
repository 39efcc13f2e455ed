"""Events: noticing one, finding its time, acting on it, and the derivatives of all that."""
