"""The linear systems of implicit stages: their matrix, its inverses, and exact solves."""
