"""From source files to `experience`."""
