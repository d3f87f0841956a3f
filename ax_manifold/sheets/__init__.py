"""Writing trials as a sheet, and reading tables as people save them, all or nothing.

`files` and `frames` give a grid of cells, `headers` finds its header, and `reading` makes checked
rows of the rest. `matching` finds each row's trial, and `changes` says what becomes of that trial.
"""
