"""The races, by the names that the manual gives them. A star marks those that keep a law."""

from . import odes, pdes

RACES = {
    "fit, 20 times": odes.fit,
    "fit, 3,000 times": odes.many_times,
    "fit, 3,000 times*": odes.many_times_with_law,
    "quantum gate*": odes.quantum_gate,
    "256 fits": odes.population,
    "256 orbits": odes.star_cluster,
    "100 dosed subjects": odes.doses,
    "neural ODE": odes.neural_ode,
    "Hamiltonian network*": odes.hamiltonian_network,
    "network, 1,500 times*": odes.rollout,
    "pendulum*": odes.pendulum,
    "Kepler*": odes.kepler,
    "FPUT chain*": odes.chain,
    "solar system*": odes.solar_system,
    "Burgers*": pdes.burgers,
    "Euler*": pdes.euler,
    "HIRES": odes.hires,
    "front, 2,000 cells": pdes.front,
    "ignition, 40×40": pdes.ignition,
    "KdV*": pdes.kdv,
    "Schrödinger*": pdes.schrodinger,
}
