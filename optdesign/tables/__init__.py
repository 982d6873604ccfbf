"""Reading and writing CSV and xlsx tables.

A file passes through three steps, each with its modules: bytes to cells (`text`, `workbook`), cells
to named columns (`header`, `layout`), and columns to numbers or text (`columns`, `numbers`).
"""
