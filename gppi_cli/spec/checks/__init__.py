"""What is found out about a problem once it is read, and the faults that this shows."""
