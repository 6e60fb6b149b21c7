"""What a status rests on: the stopping test and the certificates."""
