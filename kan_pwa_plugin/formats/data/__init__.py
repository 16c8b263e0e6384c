"""Reading text, tables, arrays and lists of instances."""
