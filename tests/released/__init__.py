"""What users of the release a2fb037 wrote and stored. `record.py` made the files here."""
