"""Iterative smoothers: the IEnKS and 4D-Var."""
