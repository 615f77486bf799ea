"""From a file's bytes to the numbers of a column. The steps, in order:

1. `sheets` splits a file into rows of cells, as `workbook` does for xlsx and `records` for JSON.
2. `blocks` parts the tables of a file that holds several.
3. `columns` finds the header and the column. `epw` names those of weather files, and `wide` reads
   headings that are times.
4. `choosing` keeps the rows of one series, or says how to choose one.
5. `cells` reads a cell as a number, with the file's decimal mark.
"""
