"""Any file of records as a frame: where its table is, and what type each column has."""
