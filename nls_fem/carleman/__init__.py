"""The Carleman–Picard method: from wall flux to the initial field."""
