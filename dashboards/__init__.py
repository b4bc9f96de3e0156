"""What a person touches: the page, reports and the command line."""
