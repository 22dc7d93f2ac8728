"""`pipeline batch`: plans jobs, runs each in a process, and records which are done."""
