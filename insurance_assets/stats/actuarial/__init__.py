"""Methods of actuarial practice that are not regressions."""
