"""Runge-Kutta methods: tableaux as data, and the solvers of their stages."""
