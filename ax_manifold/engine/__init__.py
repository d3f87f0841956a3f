"""The algorithm, with no Ax in it. Start reading at `suggest.py`."""
