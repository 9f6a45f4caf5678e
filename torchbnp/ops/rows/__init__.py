"""Work over all the rows. A CPU takes them in tiles and a GPU one to a thread, so each has its own body."""
