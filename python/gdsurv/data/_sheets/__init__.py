"""Any text file, workbook or frame as a grid of cells, with no view on what the cells mean."""
