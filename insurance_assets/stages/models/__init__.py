"""The stages that each model has."""
