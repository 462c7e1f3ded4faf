"""The measurements, and what can be told from them without solving anything."""
