"""One file a method of design."""
