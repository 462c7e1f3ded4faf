"""Methods to compare the Carleman–Picard method with."""
