"""Users' tables and files in; validated, contiguous arrays out."""
