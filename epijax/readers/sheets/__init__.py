"""From a CSV file or a workbook to rows of cells, and from cells to numbers."""
