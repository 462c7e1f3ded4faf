"""The equation: its nonlinearity, its coefficients, its wall and its scales."""
