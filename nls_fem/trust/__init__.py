"""How far a reconstruction can be trusted, told without knowing the answer."""
