"""Real sparse matrices applied to, and solved for, many columns at once."""
