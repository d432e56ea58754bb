"""One file a kind of certificate: what it claims, its check, and its arrays on disk."""
