"""The state between the steps of an explicit method: a polynomial, moved onto the law."""
