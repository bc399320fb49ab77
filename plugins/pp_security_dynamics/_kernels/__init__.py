"""The compiled simulator: the network solve, the models' equations, and the integrator."""
