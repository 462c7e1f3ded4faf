"""The pipeline from measurements to a judged result, and that result."""
