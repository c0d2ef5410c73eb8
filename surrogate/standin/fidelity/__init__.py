"""How close a stand-in is to the part that it replaces."""
