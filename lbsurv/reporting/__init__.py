"""Words, tables and figures: summaries, their formats, findings and the HTML report."""
