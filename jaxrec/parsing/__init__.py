"""From files and Python objects to ties and columns of agent data. It knows nothing of opinions' dynamics."""
