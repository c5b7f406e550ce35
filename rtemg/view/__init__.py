"""What people see of a run: the terminal status, the live monitor and the report."""
