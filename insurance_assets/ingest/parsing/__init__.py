"""From cells, as people write them, to numbers, dates, flags and labels."""
