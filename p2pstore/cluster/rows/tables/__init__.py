"""The lists that the row index keeps beside its rows and pieces, each of which is work to do."""
