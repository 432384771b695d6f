"""The parts of the saved-results format. They refuse bad content with a ValueError, which `storage.read` words."""
