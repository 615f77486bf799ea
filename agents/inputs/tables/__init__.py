"""From a file's bytes to the numbers of a column. The steps, in order:

1. `sheets` splits a file into rows of cells, and `workbook` does so for xlsx.
2. `columns` finds the header, the column and its rows; `epw` names those of weather files.
3. `cells` reads a cell as a number, with the file's decimal mark.
"""
