"""Reading earlier results from frames and files as people save them, all or nothing."""
