"""The double GLM, and the predictive distributions that it gives."""
