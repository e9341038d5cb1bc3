"""Boulevard: an additive model of averaged trees, with intervals for its shapes."""
