"""Pictures of results. Imported only when one is asked for, because matplotlib is slow to load."""
