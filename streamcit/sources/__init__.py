"""Find files, and read them or frames as batches of Arrow columns. No statistics here."""
