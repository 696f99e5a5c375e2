"""Life tables: the class, its arithmetic, and the rules that find one in a file."""
