"""From typed frames to experience: screening, the ledger, bands and splits."""
