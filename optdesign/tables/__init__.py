"""Reading and writing CSV and xlsx tables.

A file passes through three steps, each with its modules: bytes to cells (`text`, `workbook`), cells
to named columns (`header`, `layout`), and columns to numbers or text (`columns`, `numbers`).
Between the last two, `doses` and `strays` look for rows and cells that are no data.
"""
