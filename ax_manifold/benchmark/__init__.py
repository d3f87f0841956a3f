"""Problems, rivals and the commands that compare them. See `docs/benchmarks.md`.

Each command declares its jobs and its columns. `runner.py` runs the jobs, `loop.py` asks and
tells, `results.py` keeps the runs, and `tables.py` and `figures.py` show them.
"""
