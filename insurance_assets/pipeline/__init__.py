"""What a stage is, and how one is executed and replayed."""
