"""Credibility for factors with too many levels to fit one by one."""
