"""Pictures. They need the extra ``plot``, and matplotlib is imported only when one is drawn."""
