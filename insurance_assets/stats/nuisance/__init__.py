"""Cross-fitted prediction models that other estimates lean on."""
