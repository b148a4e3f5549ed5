"""Jobs on the records of individuals."""
