"""A fit laid out for people: in a terminal, or as one HTML page."""
