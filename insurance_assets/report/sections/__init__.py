"""What each part of the pack shows. The templates say how."""
