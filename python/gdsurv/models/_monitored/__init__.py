"""A hidden Y beside continuously watched signals X."""
