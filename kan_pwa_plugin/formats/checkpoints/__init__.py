"""Reading checkpoint files and state dicts."""
