"""`factor`: from a file that holds a table to answers that a spreadsheet opens."""
