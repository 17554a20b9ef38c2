"""Learning on sliding windows."""
