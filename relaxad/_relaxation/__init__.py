"""Entropies, and the root problem `r(γ) = η(y + γd) - η(y) - γe = 0`."""
