"""The functions that users call. They check their arguments, and leave the work to the packages below."""
