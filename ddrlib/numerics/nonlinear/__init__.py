"""Least squares under nonlinear constraints: CasADi for the derivatives, IPOPT for the search."""
