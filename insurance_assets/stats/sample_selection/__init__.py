"""Correcting for who bought: weighting, the control function and bounds."""
