"""What each job of a backend takes and returns. Both backends name its file alike."""
