"""One model, stated once: its specification, its frame and its fit."""
