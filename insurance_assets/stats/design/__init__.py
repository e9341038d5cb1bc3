"""Factors and numbers as terms, and the model matrix that they give."""
