"""The equation, the measurements, and what can be told from them without solving anything."""
