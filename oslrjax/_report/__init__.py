"""What an analysis found, as tables, sentences and a page."""
