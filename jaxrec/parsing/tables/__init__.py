"""Tables as people save them: rows of text, and the ids and numbers in their cells."""
