"""Writing trials as a sheet, and reading tables as people save them, all or nothing.

`frames` turns cells into rows, `matching` finds each row's trial, and `changes` says what follows.
"""
