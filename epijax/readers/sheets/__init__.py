"""From a CSV file or a workbook to a *sheet* (a header and rows of cells), and on to numbers."""
