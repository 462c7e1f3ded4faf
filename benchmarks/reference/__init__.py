"""Solvers and fields that share no code with the package."""
