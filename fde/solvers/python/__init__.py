"""The method of steps on scipy's steppers, for a right side that is a Python function."""
